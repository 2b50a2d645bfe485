"""When two runs have the same setting, and so differ in their seed alone. `resume` and reports rest on it."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

from hippa.moved import released_path
from hippa.utils.trees import flatten

TORCH_METHOD = "hippa.solvers.torch_method.TorchMethod"
FILE_KEYS = ("source", "target", "pairs", "root")  # The keys of our own data sets that name files or folders.
DATA_DIGEST = "data.sha256"  # The param that holds the digest of those files.


def setting_of(values: Mapping[str, Any]) -> dict[str, Any]:
    """A run's values by dotted key, less its seed. A null is as good as an absent key, and 1 is 1.0."""
    setting = {}
    for key, value in values.items():
        if key == "seed" or value is None:
            continue
        if key.endswith("_target_"):
            value = released_path(str(value))
        setting[key] = float(value) if type(value) is int else value
    return setting


def torch_class(values: Mapping[str, Any]) -> str:
    """From values by dotted key, the name of the class that `optimizer=torch` runs, or else nothing."""
    return str(values.get("optimizer.name") or "") if values.get("optimizer._target_") == TORCH_METHOD else ""


def users_targets(settings: Mapping[str, Any]) -> list[str]:
    """The `_target_` strings, and an optimizer's dotted name, that name code from outside this package."""
    values = dict(flatten(settings))
    targets = {str(value) for key, value in values.items() if key.endswith("._target_")}
    if "." in (name := torch_class(values)):
        targets.add(name)
    return sorted(target for target in targets if not target.startswith("hippa."))


def data_paths(params: Mapping[str, str]) -> list[str]:
    """From a run's params, the paths that the file keys of `data` name."""
    return [path for key in FILE_KEYS if (path := params.get(f"data.{key}", "None")) != "None"]


def setting_hash(values: Mapping[str, Any]) -> str:
    """A run's tag `setting`. Stored runs have it, so it must never change."""
    text = json.dumps(setting_of(values), sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:20]


def setting_of_params(params: Mapping[str, str]) -> dict[str, str]:
    """The same from the params that MLflow holds as text, and as text again."""
    # Runs from before there was a choice of model or of weighting lack the param.
    params = {"model": "affine", **params} if "problem._target_" in params else params
    canonical = _canonical_float if "problem._target_" in params else canonical_number
    values = {key: None if text == "None" else canonical(text) for key, text in params.items()}
    if values.get("weighting") == "none":
        del values["weighting"]
    return setting_of(values)


def _canonical_float(text: str) -> str:
    """We log a number as Python writes it, so another spelling, such as 1.10, was a text."""
    number = canonical_number(text)
    return number if text == f"{number}.0" else text


def canonical_number(text: str) -> str:
    """0, 0.0 and 0e0 are one value. Any other text stays as it is."""
    try:
        return text if text.isdigit() else repr(float(text)).removesuffix(".0")
    except ValueError:
        return text

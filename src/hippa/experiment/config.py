"""From Hydra's composed config to the values of one job."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields
from difflib import get_close_matches
from functools import cached_property
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, OmegaConf

from hippa.experiment.settings import Bookkeeping, Settings
from hippa.experiment.study_keys import apply_cases, keys_of_study
from hippa.experiment.typed import typed_fields
from hippa.tracking.setting import torch_class
from hippa.utils.passwords import word_without_password
from hippa.utils.trees import flatten

# These groups' options always stand in a run's name, unless they have the plain one given here.
NAMED = {"optimizer": None, "model": "affine", "problem": "distillation", "loss": "none", "weighting": "none"}
SLIP_LIKENESS = 0.85  # By difflib's ratio: about one wrong letter in a word.


@dataclass(frozen=True)
class JobConfig:
    """One job's resolved config."""

    values: dict[str, Any]  # As they were given, without Hydra's own node.
    choices: dict[str, str]  # Each group's option, by the dotted key of the group's node.
    label: str  # What the job runs, in words and without the seed. Jobs that share it are replicates.
    overridden: frozenset[str] = frozenset()  # The keys that the command line or the sweep sets.
    environment: dict[str, str] = field(default_factory=dict)  # The variables that Hydra sets for the job.
    tuned: tuple[str, ...] = ()  # The keys that the study has tuned for this job's case.
    study_warnings: tuple[str, ...] = ()

    @cached_property
    def settings(self) -> Settings:
        """Raises `InputError` for a key that is missing, misspelt or of the wrong type."""
        return typed_fields(Settings, self.values)

    @cached_property
    def bookkeeping(self) -> Bookkeeping:
        """Likewise."""
        return typed_fields(Bookkeeping, self.values)

    @property
    def stored_values(self) -> dict[str, Any]:
        """The values that a run keeps, and is known by. They include any keys that the user added."""
        left_out = {field.name for field in fields(Bookkeeping)}
        return {key: value for key, value in self.values.items() if key not in left_out}

    @property
    def warnings(self) -> list[str]:
        """A user may add top-level keys, so one that looks like a slip for one of ours is not refused."""
        known = [field.name for kind in (Settings, Bookkeeping) for field in fields(kind)]
        return list(self.study_warnings) + [
            f"hippa does not read the key {key}. Did you mean {nearest[0]}?"
            for key in self.values
            if key not in known and (nearest := get_close_matches(key, known, n=1, cutoff=SLIP_LIKENESS))
        ]

    @property
    def run_name(self) -> str:
        """`tracking.run_name`, or else the label and the seed."""
        return self.bookkeeping.tracking.run_name or f"{self.label} seed={self.values['seed']}"


def job_config(composed: DictConfig, swept: Collection[str], saved_choices: Mapping[str, str]) -> JobConfig:
    """Resolve the config of the job that `HydraConfig` describes.

    Parameters
    ----------
    swept
        The keys that the sweep varies, which join the label.
    saved_choices
        The options of a run whose saved config this is. Such a config has no groups of its own.
    """
    hydra = HydraConfig.get()
    overrides: list[str] = unresolved(hydra.overrides.task)
    choices = {**saved_choices, **_chosen_options(hydra.runtime.choices)}
    overridden = frozenset(key for override in overrides for key in _keys_set_by(override))
    group_overrides = tuple(override for override in overrides if key_of(override) in hydra.runtime.choices)

    config, tuned, study_warnings = apply_cases(
        composed,
        choices,
        overridden,
        study_keys=lambda: keys_of_study(hydra.job.config_name, group_overrides),
    )
    values = {str(key): _resolved(config, key) for key in config if key not in ("study", "hydra")}

    words = [choices[group] for group, plain in NAMED.items() if choices.get(group, plain) != plain]
    labelled = set(swept) - {*NAMED, "seed"}
    if choices.get("optimizer") == "torch" and (name := torch_class(dict(flatten(values)))):
        words[0] = name
        labelled.discard("optimizer.name")
    words += [word_without_password(item.lstrip("+")) for item in overrides if key_of(item) in labelled]
    label = " ".join(words) or "run"
    return JobConfig(
        values,
        choices,
        label=label,
        overridden=overridden,
        environment=dict(hydra.job.env_set),
        tuned=tuple(tuned),
        study_warnings=tuple(study_warnings),
    )


def key_of(override: str) -> str:
    """The key or group that an override names."""
    return override.lstrip("+~").partition("=")[0]


def unresolved(node: Any) -> Any:
    """A node of a config as plain lists and dicts, with its interpolations left as text."""
    return OmegaConf.to_container(node)


def _chosen_options(choices: Mapping[str, str | None]) -> dict[str, str]:
    return {
        _node_of(group): option
        for group, option in choices.items()
        if option is not None and not group.startswith("hydra/")
    }


def _node_of(group: str) -> str:
    """`group@package` puts the option at the key `package`."""
    name, _, package = group.partition("@")
    return (name if not package or package.startswith("_") else package).replace("/", ".")


def _keys_set_by(override: str) -> list[str]:
    key, value = key_of(override), override.partition("=")[2].strip()
    if not value.startswith("{"):
        return [key]
    return list(dict(flatten({key: OverridesParser.create().parse_override(override).value()})))


def _resolved(config: DictConfig, key: Any) -> Any:
    value = config[key]
    is_container = OmegaConf.is_config(value)
    return OmegaConf.to_container(value, resolve=True, throw_on_missing=True) if is_container else value

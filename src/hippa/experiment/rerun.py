"""`hippa rerun`: a stored run's config, run again as a new run."""

import os
from contextlib import chdir
from pathlib import Path
from typing import Any

import yaml

from hippa.errors import InputError
from hippa.experiment import saved_config
from hippa.experiment.arguments import Arguments
from hippa.experiment.preflight import OWN_TAGS
from hippa.experiment.settings import flatten
from hippa.experiment.sweep import Sweep
from hippa.experiment.train import run_app
from hippa.tracking.reader import read_config
from hippa.tracking.record import Record
from hippa.tracking.store import Store


def rerun(run_id: str, uri: str | None) -> int:
    """Repeat the run in its own experiment, and return the exit code."""
    store = Store(uri)
    original, text = read_config(store, run_id)
    values = _settings_as_given(original, text)
    if command := values.get("hippa_command") or ("orthogonal" in values and "align"):
        raise InputError(f"`hippa {command}` made that run. Repeat it with the command in its description.")
    own_tags = {key: value for key, value in original.tags.items() if not key.startswith("mlflow.")}
    tracking = {
        "uri": store.uri,
        "experiment": original.experiment,
        "run_name": original.name,
        "tags": {key: value for key, value in own_tags.items() if key not in OWN_TAGS},
    }
    arguments = Arguments(flags=saved_config.register(values | {"tracking": saved_config.literal(tracking)}))
    tags = {"rerun_of": run_id}
    if os.path.isdir(folder := original.tags.get("config_dir", "")):
        arguments.users_folder, tags["config_dir"] = Path(folder), folder
    command = ["hippa", "rerun", run_id, *(["--tracking-uri", uri] if uri else [])]
    # A sum's rounding depends on the count of threads, and a relative path on the working directory.
    threads, directory = int(original.tags.get("threads", 0)), original.tags.get("working_dir", "")
    with chdir(directory if os.path.isdir(directory) else "."):
        return run_app(arguments, Sweep(command, _choices(original, values), tags, original), threads or None)


def _settings_as_given(original: Record, text: str) -> dict[str, Any]:
    """config.yaml also has the values that the data decided. The new run decides those again."""
    try:
        values = yaml.safe_load(text)
        for key in filter(None, original.tags.get("derived_params", "").split(",")):
            group, option = key.split(".")
            if option in values[group]:
                values[group][option] = None
        return dict(values)
    except (yaml.YAMLError, KeyError, TypeError, ValueError) as error:
        raise InputError("That run's config.yaml is damaged, or is not ours. Choose another run.") from error


def _choices(original: Record, values: dict[str, Any]) -> dict[str, str]:
    """The params that name a group's option are those that are no value of the config."""
    groups = {key.rpartition(".")[0] for key, _ in flatten(values) if key.endswith("._target_")}
    groups |= {key for key, value in values.items() if value == {}} | {"experiment"}
    return {key: value for key, value in original.params.items() if key in groups}

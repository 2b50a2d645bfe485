"""Where a job finds the input files that its config names."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.utils import to_absolute_path

from hippa.experiment.settings import Settings
from hippa.tracking.setting import FILE_KEYS

# On a worker that shares no disk with the sweep: the folder of the files that were sent to it.
copies: Path | None = None


def input_paths(data: Mapping[str, Any]) -> dict[str, str]:
    """The paths that one of our own data sets reads, by their keys."""
    is_ours = str(data.get("_target_")).startswith("hippa.")
    return {key: str(data[key]) for key in FILE_KEYS if is_ours and data.get(key)}


def copy_name(path: str) -> str:
    """The name of the folder in `copies` that holds the copy of this file."""
    return hashlib.sha256(path.encode(errors="backslashreplace")).hexdigest()[:16]


def with_found_inputs(settings: Settings) -> Settings:
    """The settings, with the paths at which this job finds its files."""
    found = {key: _found(path) for key, path in input_paths(settings.data).items()}
    return replace(settings, data=settings.data | found)


def with_given_paths(message: str, settings: Settings) -> str:
    """The message, with the user's own names for the copies of their files."""
    if copies is not None:
        for path in input_paths(settings.data).values():
            message = message.replace(_found(path), path)
    return message


def _found(path: str) -> str:
    if copies is not None and (folder := copies / copy_name(path)).is_dir():
        return str(next(folder.iterdir()))
    if HydraConfig.get().job.chdir:  # Files are still named from where the command was given.
        return to_absolute_path(str(Path(path).expanduser()))
    return path

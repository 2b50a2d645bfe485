"""What a job is known by: its config, its input files and its code."""

import hashlib
import os
import sys
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import hippa
from hippa.experiment.config import JobConfig
from hippa.tracking.record import Record
from hippa.tracking.setting import DATA_DIGEST, FILE_KEYS, setting_hash, users_targets
from hippa.utils.passwords import storable
from hippa.utils.trees import flatten


def record_for(config: JobConfig, token: str, *, data_digest: str, tags: Mapping[str, str]) -> Record:
    """The job's run, as it is known before the job starts. Data that are not files have no digest."""
    values = dict(flatten(config.stored_values))
    values["seed"] = int(values["seed"])
    if data_digest:
        values[DATA_DIGEST] = data_digest
        paths = [f"data.{key}" for key in FILE_KEYS]
        values |= {key: os.path.normpath(str(values[key])) for key in paths if values.get(key)}
    # Keys that are null come with the result, since the data may decide them.
    shown = storable(values) | config.choices
    params = {key: str(value) for key, value in shown.items() if value is not None}
    tracking = config.bookkeeping.tracking
    tags = {**tags, **storable(tracking.flat_tags), "setting": setting_hash(values)}
    if config.tuned:
        tags["tuned_params"] = ",".join(config.tuned)
    return Record(token, tracking.experiment, name=config.run_name, params=params, tags=tags)


def code_digest(settings: Mapping[str, Any]) -> str:
    """Of our source, and of the modules in which a user's parts are defined. Those must be imported."""
    digest = hashlib.sha256(own_source_digest())
    for name in users_targets(settings):
        while name and name not in sys.modules:
            name = name.rpartition(".")[0]
        if os.path.isfile(path := getattr(sys.modules.get(name), "__file__", None) or ""):
            digest.update(Path(path).read_bytes())
    return digest.hexdigest()[:16]


@cache
def own_source_digest() -> bytes:
    """Of hippa's own files."""
    paths = sorted(Path(hippa.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).digest()

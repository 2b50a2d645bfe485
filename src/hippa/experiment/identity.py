"""What a job is known by: its config, its input files and its code."""

import hashlib
import json
import os
import sys
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import hippa
from hippa.experiment.settings import JobConfig, flatten
from hippa.tracking.record import Record

# These do not change a run's numbers, and a URI may hold a password.
BOOKKEEPING = ("tracking", "resume", "optimized_metric")
FILE_KEYS = ("data.source", "data.target", "data.pairs")


def settings_of(config: JobConfig) -> dict[str, Any]:
    """The part of the config that decides the run's numbers."""
    return {key: value for key, value in config.values.items() if key not in BOOKKEEPING}


def record_for(config: JobConfig, token: str, data_digest: str, tags: Mapping[str, str]) -> Record:
    """The job's run, as it is known before the job starts. Data that are not files have no digest."""
    values = dict(flatten(settings_of(config)))
    values["seed"] = int(values["seed"])
    if data_digest:
        values["data.sha256"] = data_digest
        values |= {key: os.path.normpath(str(values[key])) for key in FILE_KEYS if values.get(key)}
    # Keys that are null come with the result, since the data may decide them.
    params = {key: str(value) for key, value in (values | config.choices).items() if value is not None}
    tracking = config.values["tracking"]
    users_tags = {key: str(value) for key, value in flatten(tracking.get("tags") or {})}
    tags = {**tags, **users_tags, "setting": _setting_key(values)}
    return Record(token, str(tracking["experiment"]), config.run_name, params, tags)


def users_targets(settings: Mapping[str, Any]) -> list[str]:
    """The `_target_` strings that name code from outside this package."""
    targets = {str(value) for key, value in flatten(settings) if key.endswith("._target_")}
    return sorted(target for target in targets if not target.startswith("hippa."))


def code_digest(settings: Mapping[str, Any]) -> str:
    """Of our source, and of the modules in which a user's parts are defined. Those must be imported."""
    digest = hashlib.sha256(_own_source_digest())
    for name in users_targets(settings):
        while name and name not in sys.modules:
            name = name.rpartition(".")[0]
        if os.path.isfile(path := getattr(sys.modules.get(name), "__file__", None) or ""):
            digest.update(Path(path).read_bytes())
    return digest.hexdigest()[:16]


def _setting_key(values: dict[str, Any]) -> str:
    """Of all but the seed. A null is as good as an absent key, and 1 is 1.0."""
    plain = {
        key: float(value) if type(value) is int else value
        for key, value in values.items()
        if key != "seed" and value is not None
    }
    return hashlib.sha256(json.dumps(plain, sort_keys=True, default=str).encode()).hexdigest()[:20]


@cache
def _own_source_digest() -> bytes:
    paths = sorted(Path(hippa.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).digest()

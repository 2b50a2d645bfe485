"""What a cell is known by, and the job that runs it."""

import hashlib
import json
import os
import uuid
from typing import Any

import torch

from hippa.experiment.job import Job
from hippa.experiment.plan import Cell
from hippa.experiment.settings import flatten
from hippa.tracking.record import Record
from hippa.tracking.run import provenance

# Where a run is stored is not one of its settings, and a URI may hold a password.
BOOKKEEPING = ("tracking", "resume")


def job_for(cell: Cell, digest: str, sweep: str, default_threads: int | None) -> Job:
    """`digest` is that of the input files, if there are any."""
    config = {key: value for key, value in cell.config.items() if key not in BOOKKEEPING}
    values = dict(flatten(config)) | ({"data.sha256": digest} if digest else {})
    values["seed"] = int(values["seed"])
    for key in ("data.source", "data.target"):
        if digest and values.get(key) is not None:
            values[key] = os.path.normpath(str(values[key]))
    # Keys that are null come with the result, since the data may decide them.
    params = {key: str(value) for key, value in (values | cell.choices).items() if value is not None}
    threads = int(config["threads"] or default_threads or torch.get_num_threads())
    tags = {**provenance(), "sweep": sweep, "threads": str(threads), "setting": _setting_key(values)}
    record = Record(uuid.uuid4().hex, str(cell.config["tracking"]["experiment"]), cell.name, params, tags)
    return Job(record, cell.setting, config, threads)


def _setting_key(values: dict[str, Any]) -> str:
    """Of all but the seed. A null is as good as an absent key, and 1 is 1.0."""
    plain = {
        key: float(value) if type(value) is int else value
        for key, value in values.items()
        if key != "seed" and value is not None
    }
    return hashlib.sha256(json.dumps(plain, sort_keys=True, default=str).encode()).hexdigest()[:20]

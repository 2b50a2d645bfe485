"""One cell of a sweep, as it runs in a worker. It leaves a record on disk and never touches the store."""

import csv
import errno
import traceback
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml

from hippa.atomic import atomic_path
from hippa.errors import InputError, summary_of
from hippa.experiment.findings import findings
from hippa.experiment.pipeline import Trial, assemble
from hippa.experiment.settings import flatten
from hippa.report.convergence import save_convergence_figure
from hippa.solvers.result import Result, Termination
from hippa.tracking.record import ARTIFACTS, Record, now

DIVERGED = "The solve diverged, and its last finite point was kept. Lower the learning rate."
FULL = (errno.ENOSPC, errno.EDQUOT)


@dataclass(frozen=True)
class Job:
    """`record` is the run as known beforehand. `config` holds its settings alone."""

    record: Record
    setting: str
    config: dict[str, Any]
    threads: int


def run_job(job: Job, folder: Path) -> None:
    """Whatever goes wrong costs this job alone, except a full disk."""
    try:
        record_trial(job, folder, lambda: assemble(job.config))
    except Exception as error:
        if isinstance(error, OSError) and error.errno in FULL:
            raise
        leave_failure(job, folder, "FAILED", summary_of(error), traceback.format_exc())


def record_trial(
    job: Job,
    folder: Path,
    get_trial: Callable[[], Trial],
    add_artifacts: Callable[[Trial, Result, Path], dict[str, float]] | None = None,
) -> None:
    """`add_artifacts` may write more files, and returns more final metrics."""
    torch.set_num_threads(job.threads)
    started, trial = now(), get_trial()
    if trial.data.origin and trial.data.origin.digest != job.record.params.get("data.sha256", ""):
        raise InputError("The input files changed during the sweep. Run it again, with resume=true.")
    result, recorder = trial.run()
    found = findings(trial, recorder.curve)
    given, config = dict(flatten(job.config)), deepcopy(job.config)
    for key, value in trial.resolved.items():
        group, option = key.split(".")
        config[group][option] = value
    tags = {
        "termination": result.termination.value,
        "derived_params": ",".join(key for key in trial.resolved if given.get(key) is None),
    }
    # A logged param cannot change, so those that were given keep their spelling.
    params = {key: str(value) for key, value in (given | trial.resolved).items()} | job.record.params
    with atomic_path(folder / job.record.token) as scratch:
        artifacts = scratch / ARTIFACTS
        artifacts.mkdir(parents=True)
        weight, bias = (part.cpu().numpy() for part in trial.problem.unpack(result.x))
        np.savez(artifacts / "map.npz", weight=weight, bias=bias, format_version=1)
        recorder.curve[-1] |= found.metrics | (
            add_artifacts(trial, result, artifacts) if add_artifacts else {}
        )
        (artifacts / "config.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
        _save_curve(recorder.curve, artifacts / "curve.csv")
        save_convergence_figure(recorder.curve, job.record.name, artifacts / "convergence.png")
        tags = job.record.tags | tags | found.tags
        record = replace(
            job.record,
            params=params,
            tags=tags,
            curve=recorder.thinned,
            started=started,
            warnings=trial.warnings,
        )
        if result.termination is Termination.DIVERGED:
            (artifacts / "traceback.txt").write_text(DIVERGED)
            record.closed("FAILED", DIVERGED).write(scratch)
        else:
            record.closed("FINISHED").write(scratch)


def leave_failure(job: Job, folder: Path, status: str, summary: str, details: str = "") -> None:
    """Unless the job left its result after all."""
    if not (folder / job.record.token).exists():
        unset = {key: "None" for key, value in flatten(job.config) if value is None}
        with atomic_path(folder / job.record.token) as scratch:
            replace(job.record, params=unset | job.record.params).closed(status, summary).write(scratch)
            (scratch / ARTIFACTS / "traceback.txt").write_text(f"{summary}\n\n{details}")


def _save_curve(curve: list[dict[str, float]], path: Path) -> None:
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(key for row in curve for key in row)))
        writer.writeheader()
        writer.writerows(curve)

"""One job, from its config to the result that it leaves in the spool."""

import csv
import traceback
from contextlib import nullcontext
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.utils import to_absolute_path

from hippa.errors import InputError, summary_of
from hippa.experiment.curve import CurveObserver
from hippa.experiment.findings import findings
from hippa.experiment.identity import FILE_KEYS, settings_of, users_targets
from hippa.experiment.job_state import job_state
from hippa.experiment.parts import is_annealed
from hippa.experiment.pipeline import Trial, assemble
from hippa.experiment.saved_config import to_yaml
from hippa.experiment.settings import JobConfig, flatten
from hippa.experiment.task_function import DISK_FULL, JobFailed, TaskFunction
from hippa.maps import storage
from hippa.report.convergence import save_convergence_figure
from hippa.solvers.result import Result, Termination
from hippa.tracking.active_run import logging_to_run
from hippa.tracking.record import ARTIFACTS, CONFIG_FILE, USERS_METRICS_TAG, Record
from hippa.tracking.spool import SweepFolder

DIVERGED = "The solve diverged, and its last finite point was kept. Lower the learning rate."


def run_job(config: JobConfig, record: Record, task: TaskFunction) -> Record:
    """Whatever goes wrong costs this job alone, except a full disk. A failure raises `JobFailed`."""
    settings, folder = settings_of(config), task.folder
    threads = int(settings["threads"] or task.default_threads or torch.get_num_threads())
    record, targets = replace(record, tags=record.tags | {"threads": str(threads)}), users_targets(settings)
    folder.start(record, to_yaml(settings, config.choices))  # The sweep can now show the run as RUNNING.
    # Our own parts never call MLflow, so only a job with a user's part waits for its run to open.
    active_run = logging_to_run(folder.running(record.token), task.store_uri, task.host)
    try:
        with active_run if targets else nullcontext(), job_state(int(settings["seed"]), threads, targets):
            trial = assemble(_with_original_paths(settings))
            if trial.data.origin and trial.data.origin.digest != record.params.get("data.sha256", ""):
                raise InputError("The input files changed during the sweep. Run it again, with resume=true.")
            result, observer = trial.run(lambda row: folder.append(record.token, row))
        return _leave_result(config, record, folder, trial, result, observer)
    except (Exception, SystemExit) as error:
        if isinstance(error, OSError) and error.errno in DISK_FULL:
            raise
        summary = f"It exited with code {error.code}." if isinstance(error, SystemExit) else summary_of(error)
        folder.fail(record, "FAILED", summary, traceback.format_exc())
        raise JobFailed(summary) from error


def _leave_result(
    config: JobConfig,
    record: Record,
    folder: SweepFolder,
    trial: Trial,
    result: Result,
    observer: CurveObserver,
) -> Record:
    """Write the run's record and artifacts."""
    found, given = findings(trial, observer.curve), dict(flatten(settings_of(config)))
    tags = {
        "termination": result.termination.value,
        "derived_params": ",".join(key for key in trial.resolved if given.get(key) is None),
    }
    if trial.users_metrics:
        tags[USERS_METRICS_TAG] = ",".join(metric.name for metric in trial.users_metrics)
    record = replace(
        record,
        # A logged param cannot change, so those that were given keep their spelling.
        params={key: str(value) for key, value in (given | trial.resolved).items()} | record.params,
        tags=record.tags | tags | found.tags,
        curve=observer.thinned,
        warnings=trial.warnings,
    )
    with folder.result(record.token) as scratch:
        artifacts = scratch / ARTIFACTS
        (artifacts / storage.RUN_FILE).write_bytes(storage.to_bytes(trial.task.to_map(result.x)))
        observer.curve[-1] |= found.metrics
        (artifacts / CONFIG_FILE).write_text(to_yaml(_settings_in_force(config, trial), config.choices))
        _save_curve(observer.curve, artifacts / "curve.csv")
        save_convergence_figure(observer.curve, record.name, artifacts / "convergence.png")
        if result.termination is Termination.DIVERGED:
            (artifacts / "traceback.txt").write_text(DIVERGED)
            record = record.closed("FAILED", DIVERGED)
        else:
            record = record.closed("FINISHED")
        record.write(scratch)
    return record


def _with_original_paths(settings: dict[str, Any]) -> dict[str, Any]:
    """Under `hydra.job.chdir`, input files are still named from where the command was given."""
    data = dict(settings["data"])
    for key in (key.removeprefix("data.") for key in FILE_KEYS):
        if HydraConfig.get().job.chdir and data.get(key) and data["_target_"].startswith("hippa."):
            data[key] = to_absolute_path(str(Path(str(data[key])).expanduser()))
    return settings | {"data": data}


def _settings_in_force(config: JobConfig, trial: Trial) -> dict[str, Any]:
    settings = deepcopy(settings_of(config))
    for key, value in trial.resolved.items():
        # Each stage chooses its own ridge, so the first stage's would not give this run again.
        if not (key == "problem.ridge" and is_annealed(trial.task.loss)):
            group, option = key.split(".")
            if option in settings[group]:
                settings[group][option] = value
    return settings


def _save_curve(curve: list[dict[str, float]], path: Path) -> None:
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(key for row in curve for key in row)))
        writer.writeheader()
        writer.writerows(curve)

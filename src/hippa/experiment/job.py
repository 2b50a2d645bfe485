"""One job, from its config to the result that it leaves in the spool."""

import csv
import traceback
from collections.abc import Callable
from contextlib import nullcontext
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from hydra.core.hydra_config import HydraConfig
from hydra.utils import to_absolute_path

from hippa.errors import InputError, summary_of
from hippa.experiment.findings import findings
from hippa.experiment.identity import FILE_KEYS, settings_of, users_targets
from hippa.experiment.job_state import job_state
from hippa.experiment.metrics import Recorder
from hippa.experiment.pipeline import Trial, assemble
from hippa.experiment.saved_config import to_yaml
from hippa.experiment.settings import JobConfig, flatten
from hippa.experiment.task import DISK_FULL, JobFailed, Task
from hippa.report.convergence import save_convergence_figure
from hippa.solvers.result import Result, Termination
from hippa.solvers.staged import Staged
from hippa.tracking.active_run import logging_to_run
from hippa.tracking.record import ARTIFACTS, CONFIG_FILE, Record
from hippa.tracking.spool import SweepFolder

DIVERGED = "The solve diverged, and its last finite point was kept. Lower the learning rate."


def run_job(config: JobConfig, record: Record, task: Task) -> Record:
    """Whatever goes wrong costs this job alone, except a full disk. A failure raises `JobFailed`."""
    settings, folder = settings_of(config), task.folder
    threads = int(settings["threads"] or task.default_threads or torch.get_num_threads())
    record, targets = announce(config, record, folder, threads), users_targets(settings)
    # Our own parts never call MLflow, so only a job with a user's part waits for its run to open.
    active_run = logging_to_run(folder.running(record.token), task.store_uri, task.host)
    try:
        with active_run if targets else nullcontext(), job_state(int(settings["seed"]), threads, targets):
            trial = assemble(_with_original_paths(settings))
            if trial.data.origin and trial.data.origin.digest != record.params.get("data.sha256", ""):
                raise InputError("The input files changed during the sweep. Run it again, with resume=true.")
            result, recorder = trial.run(lambda row: folder.append(record.token, row))
        return leave_result(config, record, folder, trial, result, recorder)
    except (Exception, SystemExit) as error:
        if isinstance(error, OSError) and error.errno in DISK_FULL:
            raise
        summary = f"It exited with code {error.code}." if isinstance(error, SystemExit) else summary_of(error)
        folder.fail(record, "FAILED", summary, traceback.format_exc())
        raise JobFailed(summary) from error


def announce(config: JobConfig, record: Record, folder: SweepFolder, threads: int) -> Record:
    """Tell the sweep that the job has started, so that its run can be shown as RUNNING."""
    record = replace(record, tags=record.tags | {"threads": str(threads)})
    folder.start(record, to_yaml(settings_of(config), config.choices))
    return record


def leave_result(
    config: JobConfig,
    record: Record,
    folder: SweepFolder,
    trial: Trial,
    result: Result,
    recorder: Recorder,
    add_artifacts: Callable[[Path], dict[str, float]] = lambda artifacts: {},
) -> Record:
    """Write the run's record and artifacts. `add_artifacts` may write more, and returns more metrics."""
    found, given = findings(trial, recorder.curve), dict(flatten(settings_of(config)))
    tags = {
        "termination": result.termination.value,
        "derived_params": ",".join(key for key in trial.resolved if given.get(key) is None),
    }
    record = replace(
        record,
        # A logged param cannot change, so those that were given keep their spelling.
        params={key: str(value) for key, value in (given | trial.resolved).items()} | record.params,
        tags=record.tags | tags | found.tags,
        curve=recorder.thinned,
        warnings=trial.warnings,
    )
    with folder.result(record.token) as scratch:
        artifacts = scratch / ARTIFACTS
        weight, bias = (part.cpu().numpy() for part in trial.problem.unpack(result.x))
        np.savez(artifacts / "map.npz", weight=weight, bias=bias, format_version=1)
        recorder.curve[-1] |= found.metrics | add_artifacts(artifacts)
        (artifacts / CONFIG_FILE).write_text(to_yaml(_settings_in_force(config, trial), config.choices))
        _save_curve(recorder.curve, artifacts / "curve.csv")
        save_convergence_figure(recorder.curve, record.name, artifacts / "convergence.png")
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
        if not (key == "problem.ridge" and isinstance(trial.solver, Staged)):
            group, option = key.split(".")
            if option in settings[group]:
                settings[group][option] = value
    return settings


def _save_curve(curve: list[dict[str, float]], path: Path) -> None:
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(key for row in curve for key in row)))
        writer.writeheader()
        writer.writerows(curve)

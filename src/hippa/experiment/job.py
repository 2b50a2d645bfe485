"""One job, from its config to the result that it leaves in the spool."""

import csv
import traceback
from contextlib import AbstractContextManager, nullcontext
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.utils import to_absolute_path

from hippa.errors import InputError, is_disk_full, summary_of
from hippa.experiment.config import JobConfig
from hippa.experiment.identity import FILE_KEYS, users_targets
from hippa.experiment.job_state import job_state
from hippa.experiment.parts import is_annealed
from hippa.experiment.pipeline import Trial, assemble
from hippa.experiment.saved_config import to_yaml
from hippa.experiment.settings import Settings
from hippa.maps.adapter import RUN_FILE, Adapter
from hippa.report.convergence import save_convergence_figure
from hippa.solvers.result import Termination
from hippa.tracking.metric_styles import style_tags
from hippa.tracking.record import ARTIFACTS, CONFIG_FILE, Record
from hippa.tracking.spool import SweepFolder
from hippa.utils.trees import flatten

DIVERGED = "The solve diverged, and its last finite point was kept. Lower the learning rate."


def run_job(
    config: JobConfig,
    record: Record,
    *,
    folder: SweepFolder,
    active_run: AbstractContextManager[None],
    default_threads: int | None,
) -> Record:
    """Run the job, and return its closed record. Any fault but a full disk costs this job alone.

    `active_run` sends what a user's part logs to the job's own run.
    """
    settings = config.settings
    threads = settings.threads or default_threads or torch.get_num_threads()
    record = replace(record, tags=record.tags | {"threads": str(threads)})
    targets = users_targets(config.stored_values)
    folder.start(record, to_yaml(config.stored_values, config.choices))  # The run can now show as RUNNING.
    try:
        # Our own parts never call MLflow, so only a job with a user's part waits for its run to open.
        with active_run if targets else nullcontext(), job_state(settings.seed, threads, targets):
            trial = assemble(_with_original_paths(settings))
            if trial.data.origin and trial.data.origin.digest != record.params.get("data.sha256", ""):
                raise InputError("The input files changed during the sweep. Run it again, with resume=true.")
            record = _with_resolved_keys(record, config, trial)
            config_text = to_yaml(_values_in_force(config, trial), config.choices)
            result, observer = trial.run(lambda row: folder.append(record.token, row))
        found = trial.findings(observer.curve)
        observer.curve[-1] |= found.metrics
        tags = record.tags | found.tags | {"termination": result.termination.value}
        warnings = config.warnings + trial.warnings(config.overridden)
        record = replace(record, tags=tags, curve=observer.thinned, warnings=warnings)
        has_diverged = result.termination is Termination.DIVERGED
        with folder.result(record.token) as scratch:
            artifacts = scratch / ARTIFACTS
            (artifacts / RUN_FILE).write_bytes(_adapter(trial, result.x).to_bytes())
            (artifacts / CONFIG_FILE).write_text(config_text, encoding="utf-8")
            _save_curve(observer.curve, artifacts / "curve.csv")
            save_convergence_figure(observer.curve, record.name, artifacts / "convergence.png")
            if has_diverged:
                (artifacts / "traceback.txt").write_text(DIVERGED, encoding="utf-8")
            record = record.closed("FAILED", DIVERGED) if has_diverged else record.closed("FINISHED")
            record.write(scratch)
        return record
    except (Exception, SystemExit) as error:
        if is_disk_full(error):
            raise
        summary = f"It exited with code {error.code}." if isinstance(error, SystemExit) else summary_of(error)
        folder.fail(record, "FAILED", summary, details=traceback.format_exc())
        return record.closed("FAILED", summary)


def _with_original_paths(settings: Settings) -> Settings:
    """Under `hydra.job.chdir`, input files are still named from where the command was given."""
    if not (HydraConfig.get().job.chdir and str(settings.data.get("_target_")).startswith("hippa.")):
        return settings
    paths = {key: settings.data[key] for key in FILE_KEYS if settings.data.get(key)}
    absolute = {key: to_absolute_path(str(Path(str(path)).expanduser())) for key, path in paths.items()}
    return replace(settings, data=settings.data | absolute)


def _with_resolved_keys(record: Record, config: JobConfig, trial: Trial) -> Record:
    given, resolved = dict(flatten(config.stored_values)), trial.resolved()
    # A logged param cannot change, so those that were given keep their spelling.
    params = {key: str(value) for key, value in (given | resolved).items()} | record.params
    tags = {"derived_params": ",".join(key for key in resolved if given.get(key) is None)}
    return replace(record, params=params, tags=record.tags | tags | style_tags(trial.users_metrics))


def _values_in_force(config: JobConfig, trial: Trial) -> dict[str, Any]:
    values = deepcopy(config.stored_values)
    for key, value in trial.resolved().items():
        # Each stage chooses its own ridge, so the first stage's would not give this run again.
        if key == "problem.ridge" and is_annealed(trial.task.loss):
            continue
        group, option = key.split(".")
        if option in values[group]:
            values[group][option] = value
    return values


def _adapter(trial: Trial, x: torch.Tensor) -> Adapter:
    origin = trial.data.origin
    return Adapter(
        map=trial.task.to_map(x),
        source_columns=origin.source_names if origin else None,
        reliable=trial.matching is None or trial.matching.is_reliable,
    )


def _save_curve(curve: list[dict[str, float]], path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(key for row in curve for key in row)))
        writer.writeheader()
        writer.writerows(curve)

"""config -> data -> corruption -> matching -> task -> solver."""

import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from hippa.align.matching import Matching
from hippa.data.pairs import Dataset, Pairs
from hippa.errors import InputError, check_above, check_integer, check_range
from hippa.experiment import parts
from hippa.experiment.build import build
from hippa.experiment.curve import CurveObserver, OnRow
from hippa.metrics import Metric, built_in_metrics
from hippa.models.base import Setup, Task
from hippa.progress import ignore_progress
from hippa.solvers.driver import Solver, solve
from hippa.solvers.result import Progress, Result


@dataclass(frozen=True)
class Trial:
    """Everything that one run needs.

    Attributes
    ----------
    data : Dataset
    corrupted : ndarray
        The training targets that the solver sees.
    matching : Matching, optional
        None if the pairs are taken as given.
    matching_seconds : float
    task : Task
    solver : Solver
    metrics, users_metrics : list of Metric
        All that apply to the data, and those of them that the config added.
    stop_at, max_seconds
        The relative error and the time at which to stop.
    resolved : dict
        The values in force of the keys that the data may decide, by dotted key.
    warnings : list of str
    """

    data: Dataset
    corrupted: np.ndarray
    matching: Matching | None
    matching_seconds: float
    task: Task
    solver: Solver
    metrics: list[Metric]
    users_metrics: list[Metric]
    stop_at: float | None
    max_seconds: float
    resolved: dict[str, Any]
    warnings: list[str]

    @property
    def problem(self) -> Any:
        """The task's problem."""
        return self.task.problem

    @property
    def x0(self) -> Tensor:
        """The task's start."""
        return self.task.start

    def measure_start(self) -> None:
        """Take a user's metrics once, so that a fault in one shows before any job starts."""
        if self.users_metrics:
            observer = CurveObserver(self.data, self.task, self.users_metrics, None, lambda row: None)
            observer(self.x0, Progress(value=0.0, grad_evals=0, seconds=0.0))

    def run(self, on_row: OnRow = lambda row: None) -> tuple[Result, CurveObserver]:
        """Solve the task. `on_row` gets each row of the curve that has every metric, as it is made."""
        observer = CurveObserver(self.data, self.task, self.metrics, self.stop_at, on_row)
        result = solve(self.solver, self.problem, self.x0, observer, max_seconds=self.max_seconds)
        observer.finish(result)
        return result, observer


def assemble(config: dict[str, Any]) -> Trial:
    """Build a job's parts. Raises `InputError` for any setting, or pairing of settings, that cannot work."""
    like, seed = parts.prototype(config["dtype"], config["device"]), check_integer("seed", config["seed"], 0)
    stop_at, max_seconds = _stopping(config["stop"])
    solver = build("optimizer", config["optimizer"])
    problem, matcher = parts.problem_choice(config["problem"]), config.get("weighting")
    # Separate streams, so that no choice of one part changes what another draws.
    data_rng, corruption_rng, matcher_rng = np.random.default_rng(seed).spawn(3)
    data = build("data", config["data"], rng=data_rng, for_weighting=bool(matcher))
    corrupted = build("corruption", config["corruption"], target=data.train.target, rng=corruption_rng)
    model = parts.build_model(config.get("model"), Pairs(data.train.source, corrupted), seed)

    matching, started = None, time.perf_counter()
    if matcher:
        problem.require_plain_mean("A weighting")
        if not like.is_cpu:
            raise InputError("A weighting needs device=cpu. Use that, or weighting=none.")
        offered = {
            "source": data.train.source,
            "target": corrupted,
            "rng": matcher_rng,
            "tell": ignore_progress,
        }
        matching = build("weighting", matcher, **offered)
    matching_seconds = time.perf_counter() - started

    make_loss = parts.loss_maker(config["loss"], problem)
    task = model.pose(Setup(data, corrupted, matching, problem, make_loss, like, parts.takes_batches(solver)))
    solver = parts.fitted_to_task(solver, task, config.get("batch_size"), seed)
    added = parts.users_metrics(config.get("metrics"), data)
    metrics = [metric for metric in built_in_metrics() if metric.applies_to(data)] + added
    warnings = _data_warnings(config, data, corrupted) + (matching.warnings if matching else [])
    return Trial(
        data,
        corrupted,
        matching,
        matching_seconds,
        task,
        solver,
        metrics,
        added,
        stop_at,
        max_seconds,
        _resolved(task),
        warnings,
    )


def _stopping(stop: dict[str, Any]) -> tuple[float | None, float]:
    error, seconds = stop["rel_error"], stop.get("max_seconds")
    return (
        None if error is None else check_range("stop.rel_error", error),
        math.inf if seconds is None else check_above("stop.max_seconds", seconds),
    )


def _data_warnings(config: dict[str, Any], data: Dataset, corrupted: np.ndarray) -> list[str]:
    warnings = list(data.origin.notes) if data.origin else []
    if config["corruption"].get("ratio") and np.array_equal(corrupted, data.train.target):
        warnings.append(
            "corruption.ratio changed no row. It needs a kind, as in corruption=shuffle, and enough rows."
        )
    return warnings


def _resolved(task: Task) -> dict[str, Any]:
    scales = task.loss.scales() if task.loss else {}
    return {f"loss.{name}": value for name, value in scales.items()} | {
        f"problem.{name}": value for name, value in task.resolved.items()
    }

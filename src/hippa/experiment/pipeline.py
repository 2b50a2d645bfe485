"""settings -> data -> corruption -> matching -> task -> solver."""

import math
import time
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hippa.data.pairs import Dataset, Pairs
from hippa.errors import InputError
from hippa.experiment import parts
from hippa.experiment.build import build
from hippa.experiment.curve import CurveObserver, OnRow
from hippa.experiment.judge import Judge
from hippa.experiment.settings import Settings
from hippa.matching.result import Matching
from hippa.metrics import Metric, built_in_metrics
from hippa.models.base import Setup, Task
from hippa.solvers.driver import Solver, solve
from hippa.solvers.result import Progress, Result
from hippa.theory.runs import Findings, compare_rates, predicted_breakdown
from hippa.utils.scores import precision_and_recall
from hippa.utils.seeds import streams


@dataclass(frozen=True, kw_only=True)
class Trial:
    """Everything that one run needs."""

    settings: Settings
    data: Dataset
    given: Pairs  # The training pairs after corruption.
    matching: Matching | None  # None if the job has no weighting.
    matching_seconds: float
    task: Task
    solver: Solver
    users_metrics: list[Metric]

    @property
    def corrupted(self) -> np.ndarray:
        """The training targets after corruption."""
        return self.given.target

    @cached_property
    def spoiled(self) -> np.ndarray:
        """Whether the corruption changed each training pair."""
        return self.data.train.differs_from(self.given)

    @property
    def metrics(self) -> list[Metric]:
        """Ours that apply to the data, and then those that the config added."""
        return self._built_in_metrics() + self.users_metrics

    def measure_start(self) -> None:
        """Take a user's metrics once, so that a fault in one shows before any job starts."""
        if self.users_metrics:
            observer = CurveObserver(self._judge(ours=[]))
            observer(self.task.start, Progress(value=0.0, grad_evals=0, seconds=0.0))

    def run(self, on_row: OnRow | None = None) -> tuple[Result, CurveObserver]:
        """Solve the task. `on_row` gets each row of the curve that is to be logged, as it is made."""
        stop, task, judge = self.settings.stop, self.task, self._judge(ours=self._built_in_metrics())
        observer = CurveObserver(judge, stop_at=stop.rel_error, on_row=on_row)
        result = solve(
            self.solver,
            task.problem,
            task.start,
            observer=observer,
            max_seconds=stop.max_seconds or math.inf,
            excused_seconds=judge.take_users_seconds,
        )
        observer.finish(result)
        return result, observer

    def close(self) -> None:
        """Leave a user's module as it came, since their code may keep it for the next job."""
        if self.task.reset is not None:
            self.task.reset()

    def resolved(self) -> dict[str, Any]:
        """The values of the keys that the data may decide. An annealed loss changes them as it runs."""
        scales = self.task.loss.scales() if self.task.loss else {}
        resolved = {f"loss.{name}": value for name, value in scales.items()}
        return resolved | {f"problem.{name}": value for name, value in self.task.resolved.items()}

    def findings(self, curve: list[dict[str, float]]) -> Findings:
        """What the theory and the matcher say of the run: its final metrics and tags beyond the map's own."""
        found = compare_rates(
            self.task.problem, self.solver, curve, is_noisy=self.data.noise_free_target is not None
        )
        constants = self.task.constants()
        found.tags["theory"] = constants.note
        if constants.kappa is not None and constants.gamma is not None:
            found.metrics |= {"kappa": constants.kappa, "gamma": constants.gamma}
        if self.matching is not None:
            found.metrics["mismatch_fraction"] = self.matching.share
            found.metrics["weighting_seconds"] = self.matching_seconds
            if self.spoiled.any() and not self.matching.unpaired:  # That one flags the rows with no partner.
                precision, recall = precision_and_recall(self.matching.flagged, self.spoiled)
                found.metrics |= {"flag_precision": precision, "flag_recall": recall}
        elif self._has_only_wrong_targets and self.task.uses_data_start:
            found.metrics |= predicted_breakdown(self.task.problem, self.data.train.target, self.corrupted)
        return found

    def warnings(self, overridden: Collection[str] = ()) -> list[str]:
        """What the parts have to say, and which of the overridden keys had no effect on this job."""
        warnings = [*(self.data.origin.notes if self.data.origin else []), *self.task.warnings]
        if self.settings.corruption.get("ratio") and not self.spoiled.any():
            warnings.append(
                "corruption.ratio changed no row. It needs a kind, as in corruption=shuffle, and enough rows."
            )
        for key, reason in self._unused_keys().items():
            if key in overridden:
                warnings.append(f"{key} has no effect where {reason}.")
        return warnings + (self.matching.messages if self.matching else [])

    @property
    def _has_only_wrong_targets(self) -> bool:
        """Whether a known map fits the pairs exactly, but for targets that the corruption changed."""
        is_exact = self.data.truth is not None and self.data.noise_free_target is None
        return is_exact and np.array_equal(self.given.source, self.data.train.source)

    def _built_in_metrics(self) -> list[Metric]:
        return [metric for metric in built_in_metrics() if metric.applies_to(self.data)]

    def _judge(self, ours: list[Metric]) -> Judge:
        return Judge(self.data, self.task, ours=ours, users=self.users_metrics, seed=self.settings.seed)

    def _unused_keys(self) -> dict[str, str]:
        """They are not refused, since a sweep may set one for the sake of its other jobs."""
        loss, unused = self.settings.loss or {}, {}
        for key, given in (("quantile", "tau"), ("quantile", "scale"), ("mu_tau", "mu")):
            if loss.get(key) is not None and loss.get(given) is not None:
                unused[f"loss.{key}"] = f"loss.{given} is given"
        if "stages" in loss and loss.get("scale") is not None and not parts.is_annealed(self.task.loss):
            unused["loss.stages"] = "loss.scale is given"
        unused |= parts.unused_on_batches(self.solver, self.settings.optimizer)
        if self.data.has_planted_start:
            unused["data.start_scale"] = "data.start_error is given"
        if not self.task.uses_data_start:
            key = "data.start_error" if self.data.has_planted_start else "data.start_scale"
            unused[key] = "the model, the problem or the weighting has a start of its own"
        if self.data.truth is None and self.settings.stop.rel_error is not None:
            unused["stop.rel_error"] = "the true map is unknown, as on real data"
        return unused


def assemble(settings: Settings, *, is_check: bool = False) -> Trial:
    """Build a job's parts. Raises `InputError` for any setting, or pairing of settings, that cannot work.

    With `is_check` the matcher is not run, and the trial serves only to find such mistakes.
    """
    like = parts.prototype(settings)
    solver = build("optimizer", settings.optimizer)
    problem = parts.problem_choice(settings.problem)
    rngs = streams(settings.seed)
    data, pairs = parts.data_and_pairs(settings, rngs)
    batch_size = parts.batch_size_for(solver, settings, rows=len(pairs.source))
    model = parts.build_model(settings.model, pairs, settings.seed)

    matching, started = None, time.perf_counter()
    if settings.weighting:
        problem.require_plain_mean("A weighting")
        if not like.is_cpu:
            raise InputError("A weighting needs device=cpu. Use that, or weighting=none.")
        matching = parts.match_rows(settings.weighting, pairs, rngs.matcher, is_check=is_check)
    matching_seconds = time.perf_counter() - started

    setup = Setup(
        data=data,
        source=pairs.source,
        target=pairs.target,
        matching=matching,
        problem=problem,
        make_loss=parts.loss_maker(settings.loss, problem, target_dim=pairs.target.shape[1]),
        like=like,
        allows_noise=parts.takes_batches(solver),
        on_batches=batch_size is not None,
    )
    task = model.task(setup)
    return Trial(
        settings=settings,
        data=data,
        given=pairs,
        matching=matching,
        matching_seconds=matching_seconds,
        task=task,
        solver=parts.fitted_to_task(solver, task, batch_size=batch_size, seed=settings.seed),
        users_metrics=parts.users_metrics(settings.metrics, data, settings.seed),
    )

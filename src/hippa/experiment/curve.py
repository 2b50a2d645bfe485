"""Recording a solve's curve, off the solver's clock."""

import time
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import cache, partial
from math import inf, isnan

import numpy as np
import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor

from hippa.data.pairs import Dataset, Pairs
from hippa.errors import InputError, summary_of
from hippa.metrics import Fit, Metric
from hippa.models.base import Task
from hippa.solvers.result import Progress, Result

# Metrics that need a pass over the data are taken each time the evaluations grow by this factor.
SPACING = 1.08
# And each time the error falls by this one, so that a sudden drop keeps its shape.
DROP = 2
# And after each of the first outer steps.
LOGGED_OUTER_STEPS = 100
# And this often in any case, so that a long run's curve keeps growing in MLflow.
SECONDS = 2.0

Row = dict[str, float]
OnRow = Callable[[Row], None]
_thread_pools = cache(ThreadpoolController)


class CurveObserver:
    """Watches a solve, and stops it at the target.

    Attributes
    ----------
    curve : list of dict
        A row for every iterate.
    thinned : list of dict
        The rows that have every metric. `on_row` gets each as it is made.
    """

    def __init__(
        self,
        data: Dataset,
        task: Task,
        *,
        metrics: list[Metric],
        stop_at: float | None = None,
        on_row: OnRow | None = None,
    ) -> None:
        self._data, self._task, self._metrics = data, task, metrics
        self._stop_at = stop_at
        self._on_row = on_row
        self._due_at = 0.0
        clean = data.test if data.truth is None else data.train
        dtype = task.start.cpu().numpy().dtype
        self._clean = Pairs(clean.source.astype(dtype), clean.target.astype(dtype)) if clean else None
        self.curve: list[Row] = []
        self.thinned: list[Row] = []

    def __call__(self, x: Tensor, progress: Progress) -> bool:
        row = self._record(x, progress, is_due=self._is_due(progress))
        if row is self.thinned[-1]:
            self._due_at = time.monotonic() + SECONDS
            if self._on_row:
                self._on_row(row)
        return self._stop_at is not None and row.get("rel_error", inf) <= self._stop_at

    def finish(self, result: Result) -> None:
        """End on a full row with the solve's totals, which include steps that were refused."""
        final = Progress(result.value, result.grad_evals, result.seconds)
        if result.history and result.history[-1].grad_evals == result.grad_evals:
            final = replace(result.history[-1], seconds=result.seconds)
        for rows in (self.curve, self.thinned):
            if rows[-1]["grad_evals"] == result.grad_evals:
                rows.pop()
        self._record(result.x, final, is_due=True)

    def _is_due(self, progress: Progress) -> bool:
        if not self.thinned or time.monotonic() >= self._due_at:
            return True
        is_early_outer_step = bool(_step_record(progress)) and len(self.curve) <= LOGGED_OUTER_STEPS
        return is_early_outer_step or progress.grad_evals >= SPACING * self.thinned[-1]["grad_evals"]

    def _record(self, x: Tensor, progress: Progress, is_due: bool) -> Row:
        row = {
            "grad_evals": progress.grad_evals,
            "solve_seconds": progress.seconds,
            "objective": self._task.problem.evaluate(x).value if isnan(progress.value) else progress.value,
            **_step_record(progress),
        }
        self.curve.append(row)
        make_map = partial(self._task.to_map, x)
        fit = Fit(make_map, self._data, self._clean, self._objective) if self._clean else None
        row |= self._measure(fit, cheap=True)
        if is_due or DROP * row.get("rel_error", inf) < self.thinned[-1].get("rel_error", 0):
            # NumPy's idle threads would go on spinning, and slow the solver's next step.
            with _thread_pools().limit(limits=1, user_api="blas"):
                row |= self._measure(fit, cheap=False)
            self.thinned.append(row)
        return row

    def _measure(self, fit: Fit | None, cheap: bool) -> Row:
        if fit is None:
            return {}
        with np.errstate(all="ignore"):  # A solve that is blowing up has its own message.
            return {
                metric.name: _measured(metric, fit) for metric in self._metrics if metric.is_cheap == cheap
            }

    def _objective(self, residuals: np.ndarray) -> float:
        return float(self._task.objective(torch.from_numpy(residuals).to(self._task.start)))


def _measured(metric: Metric, fit: Fit) -> float:
    try:
        return float(metric.measure(fit))
    except (TypeError, ValueError, AttributeError, LookupError) as error:
        raise InputError(f"The metric {metric.name} gave no single number: {summary_of(error)}") from error


def _step_record(progress: Progress) -> Row:
    """What an outer step of HiPPA adds to the fields of `Progress`."""
    fields = asdict(progress).items()
    return {
        name: float(value)
        for name, value in fields
        if value is not None and name not in Progress.__annotations__
    }

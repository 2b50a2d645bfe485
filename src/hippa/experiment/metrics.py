"""Judging a map against the truth or on held-out rows, and recording a solve's curve."""

import time
from collections.abc import Callable
from dataclasses import fields, replace
from math import hypot, isnan

import torch
from torch import Tensor
from torch.nn.functional import linear

from hippa.data.pairs import Dataset
from hippa.numerics import as_tensor, norm
from hippa.problems.affine import AffineProblem
from hippa.scores import r_squared, top1
from hippa.solvers.result import OuterStep, Progress, Result

# Metrics that need a pass over the data are taken each time the evaluations grow by this factor.
SPACING = 1.08
# And each time the error falls by this one, so that a sudden drop keeps its shape.
DROP = 2
# And after each of the first outer steps.
LOGGED_OUTER_STEPS = 100
# And this often in any case, so that a long run's curve keeps growing in MLflow.
SECONDS = 2.0

OnRow = Callable[[dict[str, float]], None]


class Recorder:
    """A solve's observer. `curve` has a row for every iterate, and `thinned` those with every metric.

    `on_row` gets each of the latter as it is made.
    """

    def __init__(
        self, data: Dataset, problem: AffineProblem, x0: Tensor, stop_at: float | None, on_row: OnRow
    ) -> None:
        self._problem, self._stop_at, self._on_row = problem, stop_at, on_row
        self._due_at = 0.0
        self._truth = None if data.truth is None else torch.from_numpy(data.truth)
        self._true_bias = None if data.true_bias is None else torch.from_numpy(data.true_bias)
        self._head, self._labels = data.head, data.test and data.test.labels
        pairs = data.train if data.truth is not None else data.test
        self._clean = pairs and [as_tensor(side).to(x0) for side in (pairs.source, pairs.target)]
        self.curve: list[dict[str, float]] = []
        self.thinned: list[dict[str, float]] = []

    def __call__(self, x: Tensor, progress: Progress) -> bool:
        due = not self.thinned or progress.grad_evals >= SPACING * self.thinned[-1]["grad_evals"]
        due |= isinstance(progress, OuterStep) and len(self.curve) <= LOGGED_OUTER_STEPS
        row = self._record(x, progress, in_full=due or time.monotonic() >= self._due_at)
        if row is self.thinned[-1]:
            self._due_at = time.monotonic() + SECONDS
            self._on_row(row)
        return self._stop_at is not None and row.get("rel_error", torch.inf) <= self._stop_at

    def finish(self, result: Result) -> None:
        """End on a full row with the solve's totals, which include steps that were refused."""
        final = Progress(result.value, result.grad_evals, result.seconds)
        if result.history and result.history[-1].grad_evals == result.grad_evals:
            final = replace(result.history[-1], seconds=result.seconds)
        for rows in (self.curve, self.thinned):
            if rows[-1]["grad_evals"] == result.grad_evals:
                rows.pop()
        self._record(result.x, final, in_full=True)

    def _record(self, x: Tensor, progress: Progress, in_full: bool) -> dict[str, float]:
        weight, bias = self._problem.unpack(x)
        row = {
            "grad_evals": progress.grad_evals,
            "solve_seconds": progress.seconds,
            "objective": self._problem.evaluate(x).value if isnan(progress.value) else progress.value,
        }
        if isinstance(progress, OuterStep):
            step = {part.name: getattr(progress, part.name) for part in fields(OuterStep)}
            row |= {name: float(value) for name, value in step.items() if value is not None}
        if self._truth is not None:
            error, size = norm(weight.cpu() - self._truth), norm(self._truth)
            if self._true_bias is not None:
                error, size = (
                    hypot(error, norm(bias.cpu() - self._true_bias)),
                    hypot(size, norm(self._true_bias)),
                )
            row["rel_error"] = error / size
        self.curve.append(row)
        if in_full or DROP * row.get("rel_error", torch.inf) < self.thinned[-1].get("rel_error", 0):
            row.update(self._quality(weight, bias))
            self.thinned.append(row)
        return row

    def _quality(self, weight: Tensor, bias: Tensor) -> dict[str, float]:
        if not self._clean:
            return {}
        source, target = self._clean
        prediction = linear(source, weight.to(source), bias.to(source))
        if self._truth is None:
            scores = {"test_r2": r_squared(prediction, target), "test_top1": top1(prediction, target)}
            scores["test_rel_error"] = max(1 - scores["test_r2"], 0) ** 0.5
            if self._head is not None:
                logits = prediction.cpu().numpy() @ self._head.weight.T + self._head.bias
                scores["test_accuracy"] = float((logits.argmax(1) == self._labels).mean())
            return scores
        norms = torch.linalg.vector_norm(prediction.sub_(target), dim=1).double()
        return {
            "clean_mse": float(norms.square().mean() / 2),
            "clean_objective": float(self._problem.objective(prediction)),
        }

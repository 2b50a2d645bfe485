"""Beginning a solve on a few rows. Early steps need only a rough gradient, and a sample gives one cheaply."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice

import torch
from torch import Tensor

from hippa.problems.base import Point, Problem
from hippa.problems.sampling import RowSamples
from hippa.solvers.driver import Meter, Stepped
from hippa.solvers.result import OuterStep
from hippa.utils.numerics import norm

MAX_SAMPLE_STEPS = 30  # A sample that needs more will not repay its cost.
# A fit is exact once a quantile of its residual norms has fallen by the root of the dtype's precision, and
# by a margin. More rows then teach nothing. The quantile is above the share of rows that any map can fit.
EXACT_QUANTILE = 0.25
EXACT_MARGIN = 0.05
# A fit to noisy rows has settled when a step keeps most of the residual, and is a tiny share of the way.
SETTLED_RESIDUAL = 0.9
SETTLED_STEP = 2e-3
# It then keeps this share of that way. A loss with a kink would hold on to the rows that it fits exactly.
KEPT_SHARE = 0.98

# The outer loop on a problem, from a point: each step, or None where one was refused.
OuterLoop = Callable[[Problem, Point], Iterator[Stepped | None]]


@dataclass(frozen=True)
class _Charged:
    """A sample, each pass over which costs its share of an evaluation."""

    sample: Problem
    meter: Meter
    share: float

    def evaluate(self, x: Tensor) -> Point:
        self.meter.charge(self.share)
        return self.sample.evaluate(x)


def start_on_samples(loop: OuterLoop, meter: Meter, *, samples: RowSamples, x0: Tensor) -> Stepped | None:
    """Solve on growing samples, and value the result on all the rows. None if the samples were of no use."""
    x, step = x0, None
    for size in samples.sizes:
        sample = samples.draw(size, seed=size)
        if samples.is_representative(sample):
            x, last_step, is_exact = _fit(loop, _Charged(sample, meter, size / samples.rows), x)
            step = last_step or step
            if is_exact:
                break
    if step is None:
        return None
    size = samples.sizes[0]
    fresh = _Charged(samples.draw(size, seed=0), meter, size / samples.rows)
    before, after = fresh.evaluate(x0), fresh.evaluate(x)
    if not (samples.is_surely_lower(after, than=before) and (point := meter.evaluate(x)).is_finite):
        return None
    decrease = before.value - after.value
    return Stepped(point, replace(step, step_length=norm(x - x0), model_decrease=decrease, inner_evals=1))


def _fit(loop: OuterLoop, sample: Problem, x: Tensor) -> tuple[Tensor, OuterStep | None, bool]:
    """The outer loop on one sample. Returns its point and last step, and whether it fits the rows exactly."""
    point, step = sample.evaluate(x), None
    if not point.is_finite:
        return x, None, False
    residual = _typical_residual(point)
    exact = EXACT_MARGIN * torch.finfo(x.dtype).eps ** 0.5 * residual
    for stepped in filter(None, islice(loop(sample, point), MAX_SAMPLE_STEPS)):
        point, step = stepped
        before, residual = residual, _typical_residual(point)
        if residual <= exact:
            return point.x, step, True
        if residual > SETTLED_RESIDUAL * before and step.step_length <= SETTLED_STEP * norm(point.x - x):
            break
    return x + KEPT_SHARE * (point.x - x), step, False


def _typical_residual(point: Point) -> float:
    assert point.residual_norms is not None
    return float(point.residual_norms.kthvalue(int(EXACT_QUANTILE * len(point.residual_norms))).values)

"""Beginning a solve on a few rows. Early steps need only a rough gradient, and a sample gives one cheaply."""

from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from hippa.numerics import norm
from hippa.problems.base import Point, Problem
from hippa.problems.sampling import RowSamples
from hippa.solvers.driver import Iterate, Meter, Stepped
from hippa.solvers.result import OuterStep

if TYPE_CHECKING:
    from hippa.solvers.proximal import ProximalPoint

MAX_SAMPLE_STEPS = 30
# A fit is exact if this quantile of the residual norms has fallen by the square root of the dtype's precision
# times this margin. More rows then teach nothing. The quantile is above the share that any map can fit.
EXACT_QUANTILE, EXACT_MARGIN = 0.25, 0.05
# A fit to noisy rows has settled when a step is this share of the way that it has come.
SETTLED = 2e-3
# It then keeps this share of that way. A loss with a kink would hold on to the rows that it fits exactly.
KEPT = 0.98


@dataclass(frozen=True)
class _Charged:
    """A sample, each pass over which costs its share of an evaluation."""

    sample: Problem
    meter: Meter
    share: float

    def evaluate(self, x: Tensor) -> Point:
        self.meter.charge(self.share)
        return self.sample.evaluate(x)


def start_on_samples(
    solver: "ProximalPoint", meter: Meter, samples: RowSamples, x0: Tensor
) -> Generator[Iterate, None, Point | None]:
    """Solve on growing samples, and yield the result once a pass over all the rows has valued it.

    Returns the point to go on from, or None if the samples were of no use. They may cost time, but a solve
    that cannot trust them begins again from `x0`.
    """
    x, step = x0, None
    for size in samples.sizes:
        sample = samples.draw(size, seed=size)
        if samples.is_representative(sample):
            x, last_step, is_exact = _fit(solver, _Charged(sample, meter, size / samples.rows), x)
            step = last_step or step
            if is_exact:
                break
    if step is None:
        return None
    size = samples.sizes[0]
    fresh = _Charged(samples.draw(size, seed=0), meter, size / samples.rows)
    decrease = fresh.evaluate(x0).value - fresh.evaluate(x).value
    if not (decrease > 0 and (point := meter.evaluate(x)).is_finite):
        return None
    yield Stepped(point, replace(step, step_length=norm(x - x0), model_decrease=decrease, inner_evals=1))
    return point if samples.fits_every_direction(point) else None


def _fit(solver: "ProximalPoint", sample: Problem, x: Tensor) -> tuple[Tensor, OuterStep | None, bool]:
    """The outer loop on one sample. Returns its point and last step, and whether it fits the rows exactly."""
    point, step = sample.evaluate(x), None
    if not point.is_finite:
        return x, None, False
    state, residual = solver.start(point), _typical_residual(point)
    exact = EXACT_MARGIN * torch.finfo(x.dtype).eps ** 0.5 * residual
    for _ in range(MAX_SAMPLE_STEPS):
        stepped, termination = solver.advance(sample, point, state)
        if stepped is not None:
            (point, step), before = stepped, residual
            if (residual := _typical_residual(point)) <= exact:
                return point.x, step, True
            if residual > 0.9 * before and step.step_length <= SETTLED * norm(point.x - x):
                break
        if termination is not None:
            break
    return x + KEPT * (point.x - x), step, False


def _typical_residual(point: Point) -> float:
    assert point.residual_norms is not None
    return float(point.residual_norms.kthvalue(int(EXACT_QUANTILE * len(point.residual_norms))).values)

"""A second look at a point where the steps have vanished.

A feature that runs from 1e8 to 1e8 + 1e4 makes a valley so narrow that no step along the gradient lowers the
objective, however far away its minimum is. So before a solve says that it has converged, it measures the
objective's curvature, and searches again in coordinates where that valley is round.
Those measurements also show most saddles. A start that no step has left gets a search of its own.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from hippa.problems.base import Point, Problem
from hippa.problems.quadratic import shifted_solve
from hippa.problems.residual_objective import ResidualPoint
from hippa.solvers.inner.gauss_newton import find_lower_by_gauss_newton
from hippa.solvers.inner.line_search import dot
from hippa.solvers.inner.quasi_newton import QuasiNewton
from hippa.solvers.model import ProximalModel
from hippa.solvers.negative_curvature import descend_by_curvature
from hippa.utils.numerics import norm

# A gain counts if it is this many times what rounding can explain.
ROUNDINGS = 30
MAX_AXES = 200  # Up to this many variables every axis is measured, at a few evaluations each.
GRADIENT_DIRECTIONS = 20  # Beyond, only this many of the directions that the gradient leads to.
# Curvature is measured over a distance at which the objective rises far above rounding: by a share of its
# value, or by a multiple of the least gain that counts.
PROBE_SHARE = 0.3
PROBE_GAINS = 100
MAX_FACTOR = 1e3  # By which one probe changes that distance.
MAX_PROBES = 24  # Enough to cross 70 orders of magnitude.
REFINEMENTS = 10  # Rounds of making a direction conjugate to the others. Each gains several digits.
CANCELLABLE = 0.5  # It is conjugate enough if the others could cancel only this share of its curvature,
LEAST_GROWTH = 2.0  # or if cancelling them let it grow by less than this factor.
REACH_POWER = 0.85  # It may grow to this power of the inverse precision. Further out there is only noise.
CANCEL_STEPS = 4  # Of L-BFGS, for one cancellation. The directions are nearly conjugate, so few are needed.
SEARCH_STEPS = 40  # For the search itself, which may meet kinks.


class _Direction(NamedTuple):
    """A flat step in float64, and how the gradient changes along it."""

    step: Tensor
    change: Tensor


def find_lower_point(model: ProximalModel, tolerance: float, gained: float) -> Point | None:
    """A point whose objective is clearly below that of the model's centre, if one can be found.

    Parameters
    ----------
    tolerance
        The share of the objective that the caller does not care about.
    gained
        How far the objective has fallen. A minimum of zero has no size of its own to compare a gain with.
    """
    point, eps = model.center, torch.finfo(model.center.x.dtype).eps
    if isinstance(point, ResidualPoint) and model.norm.scale is not None:
        return find_lower_by_gauss_newton(model, tolerance)
    if point.exact_step is not None and point.curvature is None:
        return None
    least = max(max(ROUNDINGS * eps, tolerance) * abs(point.value), ROUNDINGS * eps**1.5 * gained)
    if point.curvature is not None:
        return _majorizer_step(model, least) if point.gradient.any() else None
    least = max(least, _rounding_noise(model, point))
    if gained <= least or not point.gradient.any():
        lower = descend_by_curvature(model, least)
        if lower is not None or not point.gradient.any():
            return lower

    record = _Lowest(model, point)
    probing = ProximalModel(record, point, p=model.p, beta=model.beta)
    if directions := _conjugate_directions(probing, least):
        moved = _Moved(probing)
        basis = torch.stack([direction.step for direction in directions])
        move = _lowest_along(moved, torch.zeros_like(basis[0]), basis=basis, steps=SEARCH_STEPS)
        probing.evaluate(moved.place(move))
    gain = point.value - record.lowest.value
    return record.lowest if gain > least and gain > _rounding_noise(model, record.lowest) else None


@dataclass
class _Lowest:
    """A problem that remembers the lowest point that it was asked for. Past a saddle, a probe finds one."""

    problem: Problem
    lowest: Point

    def evaluate(self, x: Tensor) -> Point:
        point = self.problem.evaluate(x)
        if point.is_finite and point.value < self.lowest.value:
            self.lowest = point
        return point


def _majorizer_step(model: ProximalModel, least_gain: float) -> Point | None:
    """The majorizer's own minimum, free of the proximal term. It costs a pass only if it promises a gain."""
    point, eps = model.center, torch.finfo(model.center.x.dtype).eps
    assert point.curvature is not None
    gradient, curvature, damping = point.gradient, point.curvature(), 4 * eps
    if point.in_float64 is not None and point.x.dtype != torch.float64 and _is_blurred(curvature, eps):
        precise = point.in_float64()
        assert precise.curvature is not None
        gradient, curvature, damping = precise.gradient, precise.curvature(), (ROUNDINGS * eps) ** 2
    curvature.diagonal().mul_(1 + damping)
    step, units = shifted_solve(gradient, curvature), curvature.diagonal().sqrt()
    if step is None or -dot(gradient, step) / 2 <= least_gain:
        return None
    if norm(step * units) <= ROUNDINGS * eps * norm(point.x * units):
        return None
    trial = model.evaluate(point.x + step.to(point.x))
    return trial if trial.is_finite and point.value - trial.value > least_gain else None


def _is_blurred(curvature: Tensor, eps: float) -> bool:
    """Whether some column is so nearly a blend of the others that rounding hides what is its own."""
    diagonal = curvature.diagonal()
    factor, failed = torch.linalg.cholesky_ex(curvature + torch.diag(diagonal == 0))
    return bool(failed or (factor.diagonal().square() < ROUNDINGS * eps * diagonal).any())


def _rounding_noise(model: ProximalModel, point: Point) -> float:
    """How much the objective changes when each variable moves by a few roundings."""
    nudge = 4 * torch.finfo(point.x.dtype).eps * point.x
    alternating = nudge.flatten().clone()
    alternating[::2] *= -1
    changes = [
        model.evaluate(point.x + move).value - point.value for move in (nudge, alternating.view_as(nudge))
    ]
    return 2 * max((abs(change) for change in changes if math.isfinite(change)), default=0.0)


def _conjugate_directions(model: ProximalModel, least_gain: float) -> list[_Direction]:
    """Steps that each raise the objective about equally, and do not disturb each other's minimum."""
    point = model.center
    found: list[_Direction] = []
    rise = max(PROBE_SHARE * abs(point.value), PROBE_GAINS * least_gain)
    size = math.sqrt(torch.finfo(point.x.dtype).eps) * (norm(point.x) or 1.0)
    for axis in _axes(point, found):
        alone = _probe(model, size / norm(axis) * axis, rise, math.inf)
        if alone is None:
            continue
        size = norm(alone.step)  # Where the units are alike, the next axis then needs one probe.
        if (direction := _made_conjugate(model, alone, found, rise)) is not None:
            found.append(direction)
    return found


def _made_conjugate(
    model: ProximalModel, alone: _Direction, others: list[_Direction], rise: float
) -> _Direction | None:
    """Cancel what the other directions can, and measure what is left. None if that is flat."""
    reach = torch.finfo(model.center.x.dtype).eps ** -REACH_POWER
    direction, length = alone, 1.0
    for _ in range(REFINEMENTS):
        cancellable = sum(dot(other.step, direction.change) ** 2 / dot(*other) for other in others)
        if cancellable <= CANCELLABLE * dot(*direction):
            break
        basis = torch.stack([other.step for other in others])
        step = direction.step + _lowest_along(
            _BothSides(model), direction.step, basis=basis, steps=CANCEL_STEPS
        )
        if (probed := _probe(model, step, rise, reach / length)) is None:
            return None
        direction, growth = probed, norm(probed.step) / norm(step)
        length *= growth
        if growth < LEAST_GROWTH:
            break
    return direction


def _axes(point: Point, found: list[_Direction]) -> Iterator[Tensor]:
    gradient = point.gradient.flatten().double()
    if len(gradient) <= MAX_AXES:
        yield from torch.diag(torch.ones_like(gradient))
        return
    for count in range(GRADIENT_DIRECTIONS):
        # What is left of the gradient after the best step along each direction so far.
        left = gradient - sum(dot(gradient, step) / dot(step, change) * change for step, change in found)
        if len(found) < count or not 0 < norm(left) < math.inf:
            return
        yield left


def _probe(model: ProximalModel, step: Tensor, rise: float, longest: float) -> _Direction | None:
    """Scale the step, by `longest` at most, until the objective rises by about `rise` on both sides."""
    point, scale = model.center, 1.0
    too_short, too_long = 0.0, math.inf
    for _ in range(MAX_PROBES):
        move = (scale * step).to(point.x).view(point.x.shape)
        ahead, behind = model.evaluate(point.x + move), model.evaluate(point.x - move)
        is_finite = ahead.is_finite and behind.is_finite
        risen = (ahead.value + behind.value) / 2 - point.value if is_finite else math.inf
        if rise <= risen <= 9 * rise:
            taken = (ahead.x - behind.x).flatten().double() / 2
            change = (ahead.gradient - behind.gradient).flatten().double() / 2
            return _Direction(taken, change) if dot(taken, change) > 0 else None
        too_short, too_long = (scale, too_long) if risen < rise else (too_short, scale)
        if too_short >= longest:
            return None
        # The guess is right for a quadratic. Once there is a bracket, bisection is right for any shape.
        factor = math.sqrt(3 * rise / risen) if risen > 0 else math.inf
        scale = min(scale * min(max(factor, 1 / MAX_FACTOR), MAX_FACTOR), longest)
        if too_short and too_long < math.inf:
            scale = math.sqrt(too_short * too_long)
    return None


@dataclass(frozen=True)
class _Moved:
    """The objective as a function of a flat move from the centre."""

    model: ProximalModel

    def evaluate(self, move: Tensor) -> Point:
        point = self.model.evaluate(self.place(move))
        return Point(move, point.value, point.gradient.flatten().double())

    def place(self, move: Tensor) -> Tensor:
        center = self.model.center.x
        return (center + move.view(center.shape)).to(center)


class _BothSides(_Moved):
    """Its mean over a move and the opposite one, which has the curvature and not the slope."""

    def evaluate(self, move: Tensor) -> Point:
        ahead, behind = super().evaluate(move), super().evaluate(-move)
        return Point(move, (ahead.value + behind.value) / 2, (ahead.gradient - behind.gradient) / 2)


@dataclass(frozen=True)
class _Along:
    """A function of moves, as a function of how far to go from `origin` along each row of `basis`."""

    function: _Moved
    origin: Tensor
    basis: Tensor

    def evaluate(self, distances: Tensor) -> Point:
        point = self.function.evaluate(self.origin + distances.double() @ self.basis)
        return Point(distances, point.value, (self.basis @ point.gradient).to(distances))


def _lowest_along(function: _Moved, origin: Tensor, basis: Tensor, steps: int) -> Tensor:
    """The combination of the rows that L-BFGS finds best, with no proximal term."""
    problem = _Along(function, origin, basis)
    point = problem.evaluate(function.model.center.x.new_zeros(len(basis)))
    free = ProximalModel(problem, point, p=2, beta=math.inf)
    points = QuasiNewton().points(free, memory={"length": 1.0, "reach": 1.0})
    lowest = [point, *islice(points, steps)][-1]
    return lowest.x.double() @ basis

"""Exact steps, and steps that are as inexact as a rule allows."""

import math
from collections.abc import Iterator

import torch

from hippa.errors import InputError, check_flag
from hippa.problems.base import Point
from hippa.solvers.model import InnerSolver, Memory, ProximalModel

# Where a rule would allow staying put, the step still goes the rest of this share of the way.
MOST_LEFT = 0.999
BISECTIONS = 24  # They find the share to five digits.


class ExactStep(InnerSolver):
    """The problem's own proximal step. If `worst`, it stops as far short as the inexactness rule allows."""

    def __init__(self, worst: bool = False) -> None:
        self.worst = check_flag("inner.worst", worst)

    def choose(self, start: Point) -> InnerSolver:
        if start.exact_step is None:
            raise InputError("This problem's exact step is not known. Use problem=radial, or loss=mse.")
        return self

    def failure_is_convergence(self, memory: Memory) -> bool:
        return True

    def points(self, model: ProximalModel, memory: Memory) -> Iterator[Point]:
        if self.worst and (short := _shortest_allowed(model)) is not None:
            yield short
        yield model.exact


def _shortest_allowed(model: ProximalModel) -> Point | None:
    """By bisection on the logarithm of the share of the way that is left."""
    exact = model.exact.x

    def allowed(log_share: float) -> Point | None:
        point = model.evaluate(exact + math.exp(log_share) * (model.center.x - exact))
        return point if model.allows(point) else None

    low, high = math.log(torch.finfo(exact.dtype).eps), math.log(MOST_LEFT)
    if (found := allowed(low)) is not None:
        for _ in range(BISECTIONS):
            if (point := allowed(middle := (low + high) / 2)) is None:
                high = middle
            else:
                found, low = point, middle
    return found

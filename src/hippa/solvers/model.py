"""The proximal subproblem, and what solves it."""

import math
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from hippa.problems.base import Point, Problem


def safe_exp(exponent: float) -> float:
    """exp, held inside the range of a float: powers of a high order p overflow easily."""
    return math.exp(min(max(exponent, -700.0), 700.0))


def norm(x: Tensor) -> float:
    return float(torch.linalg.vector_norm(x, dtype=torch.float64))


@dataclass(frozen=True)
class ProximalModel:
    """Q(y) = h(y) + ||y - x||^p / (p beta), around the centre x."""

    problem: Problem
    center: Point
    p: float
    beta: float

    def stiffness(self, length: float) -> float:
        """length^(p - 2) / beta. It is 0 for a zero step, since J_p(0) = 0."""
        return safe_exp((self.p - 2) * math.log(length) - math.log(self.beta)) if length else 0.0

    def penalty(self, x: Tensor) -> float:
        length = norm(x - self.center.x)
        return self.stiffness(length) * length * length / self.p

    def gradient(self, point: Point) -> Tensor:
        step = point.x - self.center.x
        return point.gradient + self.stiffness(norm(step)) * step

    def accepts(self, point: Point) -> bool:
        """Whether Q is lower there than at the centre. NaN is never accepted."""
        return point.value + self.penalty(point.x) < self.center.value


class InnerSolver(Protocol):
    @property
    def failure_is_convergence(self) -> bool:
        """Whether a failure to lower Q shows that the centre is stationary up to rounding."""

    def step(self, model: ProximalModel, memory: dict[str, Tensor]) -> Point:
        """Try to lower Q. `memory` lasts for one solve; the outer loop judges the point."""

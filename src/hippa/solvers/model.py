"""The proximal subproblem, and what solves it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.linalg.blas import dnrm2
from torch import Tensor

from hippa.problems.base import Point, Problem
from hippa.utils.numerics import flat_array, norm, penalty, shaped_like, stiffness

Memory = dict[str, Any]


@dataclass(frozen=True)
class Norm:
    """||scale * d||, the norm of the proximal term. `scale` is flat, and with none the norm is Euclidean."""

    scale: np.ndarray | None = None

    def of_step(self, step: Tensor) -> float:
        """The length of a step, or of x itself."""
        return norm(step) if self.scale is None else dnrm2(flat_array(step) * self.scale)

    def of_gradient(self, gradient: Tensor) -> float:
        """The dual norm: the most that a step of length 1 gains along this gradient."""
        return norm(gradient) if self.scale is None else dnrm2(flat_array(gradient) / self.scale)

    def pull(self, step: Tensor) -> Tensor:
        """The gradient of half the step's squared length."""
        return step if self.scale is None else shaped_like(flat_array(step) * self.scale**2, step)


EUCLIDEAN = Norm()


@dataclass
class ProximalModel:
    """Q(y) = h(y) + ||y - x||^p / (p beta), around the centre x. It tallies the work spent on it.

    An inner solver whose own model of h holds only nearby may lower `beta` as far as `least_beta`, and may
    keep the next step's beta below `trusted_beta`. That is allowed only where beta is automatic.
    """

    problem: Problem
    center: Point
    p: float
    beta: float
    evaluations: int = 0
    retries: int = 0
    rule_test: Callable[["ProximalModel", Point], bool] | None = None
    norm: Norm = EUCLIDEAN
    least_beta: float = math.inf
    trusted_beta: float = math.inf
    _measured: tuple[Point | None, float] = (None, 0.0)

    def evaluate(self, x: Tensor) -> Point:
        """The objective h at x, counted as work on this model."""
        self.evaluations += 1
        return self.problem.evaluate(x)

    def charge(self, passes: float) -> None:
        """Count other work, such as a Jacobian, as this many evaluations."""
        self.evaluations += math.ceil(passes)
        if charge := getattr(self.problem, "charge", None):
            charge(passes)

    @cached_property
    def exact(self) -> Point:
        """The proximal point, for a problem that knows it."""
        assert self.center.exact_step is not None
        return self.evaluate(self.center.exact_step(self.p, self.beta))

    def allows(self, point: Point) -> bool:
        """Whether the inexactness rule would take the point, judged by that point alone."""
        return self.rule_test is not None and self.rule_test(self, point)

    def length(self, point: Point) -> float:
        """The point's distance from the centre."""
        if point is self.center:
            return 0.0
        if point is not self._measured[0]:  # A trial is asked about several times in a row.
            self._measured = point, self.norm.of_step(point.x - self.center.x)
        return self._measured[1]

    def value(self, point: Point) -> float:
        """Q at the point."""
        return point.value + penalty(self.length(point), self.p, self.beta)

    def gradient(self, point: Point) -> Tensor:
        """A subgradient of Q at the point."""
        pull = self.norm.pull(point.x - self.center.x)
        return point.gradient + stiffness(self.length(point), self.p, self.beta) * pull

    def improves(self, point: Point, on: Point) -> bool:
        """Whether Q is lower there. A point with NaN or infinity never is."""
        return self.value(point) < self.value(on) and point.is_finite


class InnerSolver(ABC):
    """`budget` is how many of its points an outer step takes when no inexactness rule decides."""

    budget: int = 1
    # Whether a solve with this inner solver may begin on a sample of the problem's rows.
    samples_rows: bool = False
    # An automatic first beta lets the proximal term weigh this little beside the objective.
    first_penalty_share: float = 1e-4

    @abstractmethod
    def points(self, model: ProximalModel, memory: Memory) -> Iterator[Point]:
        """Yield points that lower Q, until it can do no better. The outer loop checks each.

        `memory` lasts from one outer step to the next, and is saved with the torch optimizer. It holds
        only tensors, numbers and lists of them, and they are replaced rather than changed in place.
        A solver of residuals, which that optimizer never has, may also keep arrays.
        """

    def failure_is_convergence(self, memory: Memory) -> bool:
        """Whether its failure to lower Q shows that the centre is stationary up to rounding."""
        return False

    def norm(self, center: Point, memory: Memory) -> Norm:
        """The norm of the proximal term in the step from this centre."""
        return EUCLIDEAN

    def choose(self, start: Point) -> "InnerSolver":
        """The solver to use on this problem. Raises if the problem lacks what it needs."""
        return self


def natural_length(point: Point, norm: Norm = EUCLIDEAN) -> float:
    """A first step in the problem's own units: the linear model reaches zero at |h| / ||gradient||."""
    length, size = abs(point.value) / (norm.of_gradient(point.gradient) or 1.0), norm.of_step(point.x)
    if size:
        return max(length, 1e-6 * size)
    # A value that is zero but for rounding, as of f(x) - f(0), says nothing about the units.
    return length if length > 1000 * torch.finfo(point.x.dtype).eps else 1.0

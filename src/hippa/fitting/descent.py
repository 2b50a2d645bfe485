"""The solves that make up one fit. They share the user's function and one budget."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from hippa.losses import RadialLoss
from hippa.problems.bounds import Bounds
from hippa.problems.residual_objective import ResidualObjective, ResidualPoint
from hippa.problems.residuals import FEW_UNKNOWNS, Residuals
from hippa.solvers.beta import AUTOMATIC_GROWTH
from hippa.solvers.driver import Iterates, Meter, Stepped
from hippa.solvers.inner.gauss_newton import GaussNewton
from hippa.solvers.model import Memory
from hippa.solvers.proximal import ProximalPoint
from hippa.solvers.result import BudgetSpent, Termination

# What the proximal term first weighs beside the objective.
BOLD = GaussNewton.first_penalty_share
TIMID = 1.0


class Route(GaussNewton):
    """A way to descend. From a poor start, two of them may end in different places.

    Parameters
    ----------
    first_penalty_share : float
        See `InnerSolver`.
    is_relative : bool
        Whether the proximal term measures each unknown's step against the largest size that it has had,
        rather than by its column of the Jacobian. A rate that has little effect yet is then not thrown to
        where it has none.
    """

    def __init__(self, first_penalty_share: float, *, is_relative: bool) -> None:
        super().__init__()
        self.first_penalty_share, self.is_relative = first_penalty_share, is_relative

    def scales(self, center: ResidualPoint, memory: Memory) -> np.ndarray:
        if not self.is_relative:
            return super().scales(center, memory)
        residuals = center.residuals
        sizes = np.maximum(np.abs(residuals.position), memory.get("sizes", 0.0))
        if not sizes.all():  # A zero has no size, so the step that could remove the residuals stands in.
            effects = np.where(residuals.column_sizes, residuals.column_sizes, np.inf)
            sizes = np.where(sizes, sizes, np.median(residuals.norms) / effects)
        memory["sizes"] = sizes
        return 1 / np.where(sizes, sizes, 1.0)


def routes(start: Residuals) -> list[Route]:
    """The likeliest comes first. A few unknowns are a curve's parameters, and their sizes mean something."""
    is_curve = start.position.size <= FEW_UNKNOWNS
    first = [Route(share, is_relative=is_curve) for share in (BOLD, TIMID)]
    return [*first, Route(BOLD, is_relative=False)] if is_curve else first


class Descent(NamedTuple):
    """Where one solve ended, and why."""

    point: ResidualPoint
    termination: Termination


@dataclass
class Fitter:
    """`evaluations` counts those of all its solves. At `max_evals`, a solve stays at its start."""

    function: Callable[[Tensor], Residuals]
    bounds: Bounds | None
    p: float
    tolerance: float
    max_evals: int
    evaluations: float = 0

    def point(self, residuals: Residuals, loss: RadialLoss | None) -> ResidualPoint:
        """Those residuals under that loss, at no cost in evaluations."""
        return ResidualPoint(residuals, ResidualObjective(self.function, loss, self.bounds))

    def solver(self, route: Route, tolerance: float = 0.0) -> ProximalPoint:
        """Its tolerance is the looser of this one and the user's."""
        tolerance = max(tolerance, self.tolerance)
        return ProximalPoint(route, p=self.p, beta_growth=AUTOMATIC_GROWTH, tolerance=tolerance)

    def descend(
        self,
        start: Residuals,
        loss: RadialLoss | None,
        route: Route | None = None,
        *,
        max_steps: int | None = None,
        tolerance: float = 0.0,
    ) -> Descent:
        """To the nearest minimum of the loss."""
        solver, steps = self.solver(route or routes(start)[0], tolerance), max_steps or self.max_evals
        return self.follow(lambda meter, point: solver.descend(meter, point, steps), self.point(start, loss))

    def follow(self, method: Callable[[Meter, ResidualPoint], Iterates], point: ResidualPoint) -> Descent:
        """Take the method's steps from that point, as far as the budget allows."""
        meter = Meter(point.objective, point.x, self.max_evals - self.evaluations, max_seconds=math.inf)
        steps = method(meter, point)
        try:
            while True:
                stepped = next(steps)
                assert isinstance(stepped, Stepped)
                assert isinstance(stepped.point, ResidualPoint)
                point = stepped.point
        except StopIteration as stop:
            return Descent(point, stop.value)
        except BudgetSpent as spent:
            return Descent(point, spent.termination)
        finally:
            self.evaluations += meter.evaluations

"""A descent under a loss whose scale follows the residuals down, so that it never sees only a few rows."""

from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np

from hippa.fitting.descent import Fitter, Route
from hippa.fitting.inliers import majority
from hippa.fitting.subsets import SomeRows
from hippa.losses import ScaledLoss
from hippa.problems.residual_objective import ResidualPoint
from hippa.problems.residuals import Residuals
from hippa.solvers.driver import Iterates, Meter
from hippa.solvers.proximal import ProximalPoint
from hippa.solvers.result import Termination

# Such a descent only has to find the right valley.
SEARCH_TOLERANCE = 1e-4
SEARCH_STEPS = 150


def majority_norm(residuals: Residuals) -> float:
    """The norm within which a majority of the rows lie, or their rounding if that is more."""
    index = majority(residuals) - 1
    return max(float(np.partition(residuals.norms, index)[index]), residuals.least_noise)


def shrink_on(
    rows: np.ndarray, fitter: Fitter, start: Residuals, loss: ScaledLoss, route: Route
) -> Residuals:
    """`shrink` with only those rows in view. It returns the residuals of them all."""
    partial_fitter = replace(fitter, function=lambda x: SomeRows(fitter.function(x), rows))
    end = shrink(partial_fitter, SomeRows(start, rows), loss, route)
    fitter.evaluations = partial_fitter.evaluations
    assert isinstance(end, SomeRows)
    return end.whole if np.isfinite(end.whole.norms @ end.whole.norms + end.whole.rounding) else start


def shrink(fitter: Fitter, start: Residuals, loss: ScaledLoss, route: Route) -> Residuals:
    """Where it ends. After each step the loss's scale falls to the `majority_norm`."""
    loss.scale = majority_norm(start)
    route = copy(route)
    route.extrapolate = False  # Each step has another loss, so the last one says little of the next.
    steps = partial(_steps, fitter.solver(route), loss=loss)
    return fitter.follow(steps, fitter.point(start, loss)).point.residuals


def _steps(solver: ProximalPoint, meter: Meter, point: ResidualPoint, loss: ScaledLoss) -> Iterates:
    state = solver.start(point)
    for _ in range(SEARCH_STEPS):
        stepped, termination = solver.advance(meter, point, state)
        if stepped is not None:
            yield stepped
            assert isinstance(stepped.point, ResidualPoint)
            residuals = stepped.point.residuals
            scale = majority_norm(residuals)
            if scale <= residuals.least_noise or stepped.point.value > (1 - SEARCH_TOLERANCE) * point.value:
                return Termination.CONVERGED
            loss.scale = min(loss.scale, scale)
            point = ResidualPoint(residuals, point.objective)
        if termination is not None:
            return termination
    return Termination.MAX_STEPS

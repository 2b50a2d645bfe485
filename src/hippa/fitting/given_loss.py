"""Fits under a loss that the user chose. They try other routes where the first may have ended badly."""

import numpy as np
import torch

from hippa.fitting.descent import Descent, Fitter, Route, routes
from hippa.fitting.shrinking import shrink
from hippa.losses import Cauchy, RadialLoss
from hippa.problems.residuals import Residuals
from hippa.solvers.inner.linear_model import FactoredModel
from hippa.solvers.result import Termination

TRIAL_STEPS = 300  # A route that takes more waits until the others have been tried.
CLEARLY_LOWER = 1 - 1e-9  # Among equal minima, the first route's is kept.
# An unknown has lost its effect if it moves the residuals by less than this share of them,
LOST_EFFECT = 1e-4
LOST_RANK = 1e-7  # or if the others can mimic all but this share of it.


def fit_given_loss(fitter: Fitter, start: Residuals, loss: RadialLoss | None) -> Descent:
    """The lowest end of the routes that were needed. No loss means plain least squares."""
    first, *others = routes(start)
    best = _along(first, fitter, start, loss)
    for route in others:
        if best.termination is Termination.CONVERGED and not _may_be_plateau(best.point.residuals, start):
            break
        best = _lower(best, _along(route, fitter, start, loss))
    if best.termination is Termination.MAX_STEPS:
        best = fitter.descend(best.point.residuals, loss)
    while loss is not None and loss.anneal(torch.tensor(best.point.residuals.norms)):
        best = fitter.descend(best.point.residuals, loss)
    return best


def _along(route: Route, fitter: Fitter, start: Residuals, loss: RadialLoss | None) -> Descent:
    """A loss that levels off sees little from afar, so a second solve starts where a wider loss leads."""
    direct = fitter.descend(start, loss, route, max_steps=TRIAL_STEPS)
    if direct.point.objective.is_quadratic:
        return direct
    nearer = shrink(fitter, start, Cauchy(), route)
    return _lower(direct, fitter.descend(nearer, loss, route, max_steps=TRIAL_STEPS))


def _lower(first: Descent, second: Descent) -> Descent:
    return second if second.point.value < CLEARLY_LOWER * first.point.value else first


def _may_be_plateau(end: Residuals, start: Residuals) -> bool:
    """As where a rate has grown until its term has vanished, or two terms have merged."""
    misfit = end.norms.mean()
    if misfit <= end.least_noise or not isinstance(end.jacobian, np.ndarray):
        return False
    sizes = np.maximum(np.abs(end.position), np.abs(start.position))
    if (end.column_sizes * sizes <= LOST_EFFECT * misfit).any():
        return True
    model = FactoredModel(end.jacobian, np.ones(end.values.size), 1 / end.column_sizes, accuracy=end.eps)
    return model.rank(LOST_RANK) < len(sizes)

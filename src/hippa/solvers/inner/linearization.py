"""The model that Gauss-Newton minimizes: linearized residuals, reweighted, plus the proximal term."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hippa.losses import ScaledLoss
from hippa.problems.base import Point
from hippa.problems.residual_objective import ResidualPoint
from hippa.problems.residuals import COLUMN_PROBES, row_norms
from hippa.solvers.inner.linear_model import FactoredModel, IterativeModel, LinearModel
from hippa.solvers.model import Memory, Norm, ProximalModel
from hippa.utils.numerics import flat_array, shaped_like

# Rows weigh alike below this share of the median residual, or of the median change that the last step made.
SMOOTHING = 0.3
FLOAT64_EPS = float(np.finfo(np.float64).eps)


def scaled_norm(scales: np.ndarray) -> Norm:
    """The norm with these flat scales. An unknown with no effect takes no step, so any scale suits it."""
    return Norm(scales if scales.all() else np.where(scales > 0, scales, 1.0))


def weight_floor(point: ResidualPoint, memory: Memory) -> float:
    """The residual below which rows weigh alike in the step from this point. It vanishes as the steps do.

    Under a loss with a kink, a row that is fitted by chance would otherwise pin the next step.

    References
    ----------
    Peng, Kuemmerle and Vidal (2022). Global linear and local superlinear convergence of IRLS for non-smooth
    robust regression.
    """
    if point.objective.is_quadratic:
        return 0.0
    values, level = point.residuals.values, np.median(point.residuals.norms)
    if isinstance(loss := point.objective.loss, ScaledLoss) and level <= loss.scale:
        return 0.0  # They weigh alike as it is.
    if "residuals" in memory:
        level = min(level, np.median(row_norms(values - memory["residuals"])))
    memory["residuals"] = values
    return SMOOTHING * float(level)


class Forecast(NamedTuple):
    """What the linearization expects of a step. The arrays are flat."""

    x: np.ndarray
    scaled_step: np.ndarray  # Its Euclidean length is the step's length in the proximal norm.
    length: float
    change: np.ndarray  # Of the residuals.
    gain: float  # The fall of the least-squares model of h.


class Linearization:
    """h near `point`, as the weighted sum of squares of r + J d. Forming it counts as one evaluation.

    Parameters
    ----------
    model : ProximalModel
        It has the centre, the proximal term and the tally.
    point : ResidualPoint
    floor : float
        Rows with a smaller residual weigh as if they had this one.
    """

    def __init__(self, model: ProximalModel, point: ResidualPoint, floor: float = 0.0) -> None:
        assert model.norm.scale is not None
        self._model, self.point, residuals = model, point, point.residuals
        self._jacobian, self._position = residuals.jacobian, residuals.position
        model.charge(1 if isinstance(self._jacobian, np.ndarray) else COLUMN_PROBES / 2)
        weights = point.weights(max(floor, residuals.rounding))
        self._total_weight = float(weights.sum())
        self._row_factors = np.sqrt(weights).repeat(residuals.values.shape[1])
        self._offsets = self._row_factors * point.working_residuals.ravel()
        self._pulls = self._row_factors * self._offsets
        self._scale = model.norm.scale
        self._is_free = residuals.column_sizes > 0
        self._lacks_column = not self._is_free.all()
        if (bounds := point.objective.bounds) is not None:
            self._is_free &= ~bounds.holding(self._position, self._jacobian.T @ self._pulls)
        self._linear_model = self._model_of(self._is_free)

    @cached_property
    def rounding(self) -> float:
        """A gain that the rounding of the residuals and of their sum could explain."""
        error = self.point.residuals.rounding
        by_residuals = error * math.sqrt(self._pulls @ self._pulls) + error**2 * self._total_weight / 2
        return by_residuals + FLOAT64_EPS * self.point.value

    @property
    def is_singular(self) -> bool:
        """Whether some direction is known to leave the residuals as they are, to first order."""
        rank = self._linear_model.rank(self.point.residuals.jacobian_accuracy)
        return self._lacks_column or rank < self._is_free.sum()

    def minimum(self, beta: float, correction: np.ndarray | None = None) -> Forecast:
        """Of the model plus the proximal term. `correction` is added to the flat residuals.

        Unknowns that would cross a bound stay on it, and the others are solved for again.
        """
        offsets = self._offsets if correction is None else self._offsets + self._row_factors * correction
        is_free, linear_model, bounds = self._is_free, self._linear_model, self.point.objective.bounds
        origin = self._position
        if self.point is not self._model.center:  # The proximal term pulls toward the centre.
            origin = np.where(is_free, flat_array(self._model.center.x), origin)
        while True:
            at_origin = offsets
            if origin is not self._position:
                at_origin = offsets + self._row_factors * (self._jacobian @ (origin - self._position))
            x = origin + is_free / self._scale * linear_model.step(at_origin, self._model.p, beta)
            if bounds is None or not (crosses := (x < bounds.lower) | (x > bounds.upper)).any():
                return self.forecast(x)
            origin = np.where(crosses, x.clip(bounds.lower, bounds.upper), origin)
            is_free = is_free & ~crosses
            linear_model = self._model_of(is_free)

    def forecast(self, x: np.ndarray) -> Forecast:
        """Of the step to the flat x."""
        step = x - self._position
        scaled_step, change = self._scale * step, self._jacobian @ step
        weighted = self._row_factors * change
        gain = -float(weighted @ self._offsets + weighted @ weighted / 2)
        return Forecast(x, scaled_step, length=math.sqrt(scaled_step @ scaled_step), change=change, gain=gain)

    def visit(self, x: np.ndarray) -> Point:
        """One evaluation, at the nearest point to the flat x that the bounds allow."""
        bounds = self.point.objective.bounds
        x = x if bounds is None else x.clip(bounds.lower, bounds.upper)
        return self._model.evaluate(shaped_like(x, self.point.x))

    def steepest_gain(self, column_sizes: np.ndarray) -> float:
        """About the most that a step of one unknown could gain, if its column were of that size."""
        gradient = (self._jacobian.T @ self._pulls)[self._is_free] / column_sizes[self._is_free]
        return float(np.square(gradient).max(initial=0)) / (2 * self._total_weight or 1.0)

    def _model_of(self, is_free: np.ndarray) -> LinearModel:
        factors = self._row_factors, is_free / self._scale
        if isinstance(self._jacobian, np.ndarray):
            return FactoredModel(self._jacobian, *factors, accuracy=self.point.residuals.eps)
        return IterativeModel(self._jacobian, *factors, charge=self._model.charge)

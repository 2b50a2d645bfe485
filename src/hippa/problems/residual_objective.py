"""A loss summed over the rows of any function's residuals."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from hippa.losses import MSE, RadialLoss
from hippa.problems.base import Point
from hippa.problems.bounds import Bounds
from hippa.problems.residuals import LEAST_NOISE, Residuals, row_norms
from hippa.utils.numerics import flat_array, shaped_like


@dataclass(frozen=True)
class ResidualObjective:
    """h(x) = `row_share` * the sum of `loss` over the rows of `function(x)`. No loss means r^2 / 2."""

    function: Callable[[Tensor], Residuals]
    loss: RadialLoss | None = None
    bounds: Bounds | None = None
    row_share: float = 1.0

    @cached_property
    def is_quadratic(self) -> bool:
        """Whether every row has the weight 1."""
        return self.loss is None or type(self.loss) is MSE  # A subclass may have another profile.

    def weights(self, norms: np.ndarray, floor: float = 0.0) -> np.ndarray:
        """Of rows with those norms, in the least-squares model of h. None weighs more than at `floor`."""
        if self.loss is None or self.is_quadratic:
            return np.full(len(norms), self.row_share)
        floor = max(floor, LEAST_NOISE)  # At a kink the weight would be infinite.
        return self.row_share * flat_array(self.loss.weight(torch.from_numpy(np.maximum(norms, floor))))

    def pulls(self, values: np.ndarray) -> np.ndarray:
        """The gradient of h by those residuals."""
        if self.loss is None or self.is_quadratic:
            return self.row_share * values
        if self.loss.isotropic:
            return self.weights(row_norms(values))[:, None] * values
        variable = torch.from_numpy(values).requires_grad_()
        with torch.enable_grad():
            (pulls,) = torch.autograd.grad(self.row_share * self.loss.each(variable).sum(), variable)
        return pulls.numpy()

    def evaluate(self, x: Tensor) -> Point:
        """Outside the bounds the value is infinite, and the function is not called."""
        if self.bounds is not None and not self.bounds.contain(flat_array(x)):
            return Point(x, math.inf, torch.zeros_like(x))
        return ResidualPoint(self.function(x), self)


class ResidualPoint(Point):
    """A point with the residuals behind its value. At a bound, its gradient lacks what pushes against it."""

    residuals: Residuals
    objective: ResidualObjective

    def __init__(self, residuals: Residuals, objective: ResidualObjective) -> None:
        values = residuals.values
        if objective.is_quadratic:
            total = float(np.vdot(values, values)) / 2
        else:
            assert objective.loss is not None
            # A loss that levels off would otherwise hide an infinite residual.
            is_finite = np.isfinite(values).all()
            total = (
                float(objective.loss.each(torch.from_numpy(values)).sum().detach()) if is_finite else math.inf
            )
        # Set round the frozen base class, whose `gradient` is computed here on first use.
        vars(self).update(
            x=residuals.x, value=objective.row_share * total, residuals=residuals, objective=objective
        )

    @cached_property
    def gradient(self) -> Tensor:  # type: ignore[override]
        """In x's shape and dtype."""
        return shaped_like(self.flat_gradient, self.x)

    @cached_property
    def flat_gradient(self) -> np.ndarray:
        """In float64."""
        position, bounds = self.residuals.position, self.objective.bounds
        if not math.isfinite(self.value):
            return np.full_like(position, np.nan)
        with np.errstate(all="ignore"):
            gradient = self.residuals.pull_back(self.objective.pulls(self.residuals.values).ravel())
        return gradient if bounds is None else np.where(bounds.holding(position, gradient), 0, gradient)

    @cached_property
    def is_finite(self) -> bool:
        """Whether the value and the gradient are free of NaN and infinity."""
        return bool(np.isfinite(self.flat_gradient).all())

    def weights(self, floor: float = 0.0) -> np.ndarray:
        """See `ResidualObjective.weights`."""
        return self.objective.weights(self.residuals.norms, floor)

    @cached_property
    def working_residuals(self) -> np.ndarray:
        """What the weights multiply in the gradient. Under a loss of the norm alone, the residuals."""
        loss, values = self.objective.loss, self.residuals.values
        if loss is None or loss.isotropic:
            return values
        return self.objective.pulls(values) / self.weights()[:, None].clip(np.finfo(np.float64).tiny)

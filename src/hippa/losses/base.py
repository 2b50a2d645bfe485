"""What every loss shares: row norms, reductions, and scales taken from the data."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from hippa.errors import InputError, above, within
from hippa.losses.constants import Constants, unproved


class RadialLoss(torch.nn.Module, ABC):
    """rho(||prediction - target||), with the norm over the last dimension."""

    # Whether the loss depends on the norm alone.
    isotropic = True
    # How many more solves `anneal` may ask for. They share the optimizer's steps.
    stages_left = 1

    def __init__(self, *, reduction: str = "mean") -> None:
        super().__init__()
        if reduction not in ("mean", "sum", "none"):
            raise InputError(f"reduction must be 'mean', 'sum' or 'none', got {reduction!r}.")
        self.reduction = reduction

    @abstractmethod
    def profile(self, r: Tensor) -> Tensor:
        """rho(r). The reweighted solver needs it to be concave in r squared."""

    @abstractmethod
    def weight(self, r: Tensor) -> Tensor:
        """rho'(r) / r for r > 0: a row's weight in the least-squares majorizer."""

    def scales(self) -> dict[str, float]:
        """The constants of the profile, by name."""
        return {}

    def constants(self) -> Constants:
        """Its (kappa, gamma) as a function of one residual, or why none is known."""
        return unproved(f"The paper proves no constants for {type(self).__name__}.")

    def each(self, residuals: Tensor) -> Tensor:
        """The loss of each residual along the last dimension."""
        # vector_norm's subgradient at zero is zero, where sqrt(sum of squares) gives NaN.
        return self.profile(torch.linalg.vector_norm(residuals, dim=-1))

    def anneal(self, residual_norms: Tensor) -> bool:
        """Called after a solve. A loss that changes its scale here returns True, and gets another."""
        return False

    def forward(self, prediction: Tensor, target: Tensor) -> Tensor:
        if prediction.shape != target.shape:
            raise InputError(
                f"prediction and target need one shape, got {tuple(prediction.shape)} "
                f"and {tuple(target.shape)}."
            )
        losses = self.each(prediction - target)
        if self.reduction == "none":
            return losses
        return losses.mean() if self.reduction == "mean" else losses.sum()

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value:g}" for name, value in self.scales().items())


class ScaledLoss(RadialLoss):
    """A loss that is quadratic well below `scale` and grows more slowly above it."""

    def __init__(self, scale: float = 1.0, *, reduction: str = "mean") -> None:
        super().__init__(reduction=reduction)
        self.scale = above("scale", scale)

    @classmethod
    def calibrated(cls, residual_norms: Tensor, quantile: float, scale: float | None = None) -> Self:
        """The loss with the given scale, or else with a quantile of the residual norms."""
        return cls(quantile_scale(residual_norms, quantile, "scale") if scale is None else scale)

    def scales(self) -> dict[str, float]:
        return {"scale": self.scale}


def quantile_scale(residual_norms: Tensor, quantile: float, name: str) -> float:
    scale = float(np.quantile(residual_norms.cpu().numpy(), within("quantile", quantile, 0, 1)))
    if scale == 0:
        raise InputError(
            f"The {quantile} quantile of the initial residuals is zero, so it gives no scale. "
            f"Check that the targets vary, raise loss.quantile, or set loss.{name}."
        )
    return scale


class KinkedLoss(RadialLoss):
    """A loss with a kink at zero that levels off past `tau`, plus the stabilizing term mu r^2."""

    def __init__(self, tau: float = 1.0, mu: float = 0.05, *, reduction: str = "mean") -> None:
        super().__init__(reduction=reduction)
        self.tau, self.mu = above("tau", tau), within("mu", mu)

    @classmethod
    def calibrated(
        cls,
        residual_norms: Tensor,
        quantile: float,
        mu_tau: float,
        tau: float | None = None,
        mu: float | None = None,
        **options: Any,
    ) -> Self:
        """Unless they are given, tau is a quantile of the residual norms and mu is mu_tau / tau."""
        tau = quantile_scale(residual_norms, quantile, "tau") if tau is None else above("tau", tau)
        try:
            return cls(tau, within("mu_tau", mu_tau) / tau if mu is None else mu, **options)
        except TypeError as error:
            raise InputError(f"{error}. Remove that key.") from error

    def scales(self) -> dict[str, float]:
        return {"tau": self.tau, "mu": self.mu}

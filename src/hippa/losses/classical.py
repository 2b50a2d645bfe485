"""The losses that the paper compares with, in its normalization. Below, c is the scale.

References
----------
Huber (1964). Robust estimation of a location parameter.
Charbonnier, Blanc-Feraud, Aubert and Barlaud (1997). Deterministic edge-preserving regularization in computed
imaging. This has the pseudo-Huber loss.
Holland and Welsch (1977). Robust regression using iteratively reweighted least-squares. This has the Cauchy
and Welsch losses.
"""

import torch
from torch import Tensor

from hippa.losses.base import RadialLoss, ScaledLoss
from hippa.losses.constants import Constants


class MSE(RadialLoss):
    """r^2 / 2 for each row, unlike `torch.nn.MSELoss`, which averages over entries."""

    def profile(self, r: Tensor) -> Tensor:
        return r.square() / 2

    def weight(self, r: Tensor) -> Tensor:
        return torch.ones_like(r)

    def constants(self) -> Constants:
        return Constants(1.0, 1.0, "The squared loss is strongly convex.")


class Huber(ScaledLoss):
    """r^2 / 2 up to c, then c (r - c / 2)."""

    def profile(self, r: Tensor) -> Tensor:
        clipped = r.clamp_max(self.scale)
        return clipped * (r - clipped / 2)

    def weight(self, r: Tensor) -> Tensor:
        return self.scale / r.clamp_min(self.scale)


class PseudoHuber(ScaledLoss):
    """c^2 (sqrt(1 + r^2 / c^2) - 1)."""

    def profile(self, r: Tensor) -> Tensor:
        # Rationalized, because the subtraction would lose every digit for small r.
        return r.square() / (1 + torch.sqrt(1 + (r / self.scale).square()))

    def weight(self, r: Tensor) -> Tensor:
        return torch.rsqrt(1 + (r / self.scale).square())


class Cauchy(ScaledLoss):
    """c^2 / 2 log(1 + r^2 / c^2)."""

    def profile(self, r: Tensor) -> Tensor:
        return self.scale**2 / 2 * torch.log1p((r / self.scale).square())

    def weight(self, r: Tensor) -> Tensor:
        return 1 / (1 + (r / self.scale).square())


class Welsch(ScaledLoss):
    """c^2 / 2 (1 - exp(-r^2 / c^2))."""

    def profile(self, r: Tensor) -> Tensor:
        return -(self.scale**2) / 2 * torch.expm1(-(r / self.scale).square())

    def weight(self, r: Tensor) -> Tensor:
        return torch.exp(-(r / self.scale).square())

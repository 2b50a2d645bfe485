"""The paper's stabilized capped loss."""

from typing import Self

from torch import Tensor

from hippa.errors import above, within
from hippa.losses.base import RadialLoss, quantile_scale


class SQC(RadialLoss):
    """min(r, tau) + mu r^2. Past `tau`, only the weak quadratic term pulls on a row."""

    def __init__(self, tau: float = 1.0, mu: float = 0.05, *, reduction: str = "mean") -> None:
        super().__init__(reduction=reduction)
        self.tau = above("tau", tau)
        self.mu = within("mu", mu)

    @classmethod
    def calibrated(
        cls,
        residual_norms: Tensor,
        quantile: float,
        mu_tau: float,
        tau: float | None = None,
        mu: float | None = None,
    ) -> Self:
        """Unless they are given, tau is a quantile of the residual norms and mu is mu_tau / tau."""
        tau = quantile_scale(residual_norms, quantile, "tau") if tau is None else above("tau", tau)
        return cls(tau, within("mu_tau", mu_tau) / tau if mu is None else mu)

    def profile(self, r: Tensor) -> Tensor:
        return r.clamp_max(self.tau) + self.mu * r.square()

    def weight(self, r: Tensor) -> Tensor:
        return (r < self.tau) / r + 2 * self.mu

    def scales(self) -> dict[str, float]:
        return {"tau": self.tau, "mu": self.mu}

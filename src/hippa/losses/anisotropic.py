"""The paper's anisotropic loss."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from hippa.errors import InputError, check_range
from hippa.losses.base import Dims, KinkedLoss
from hippa.losses.constants import Constants, unproved

AngularWeight = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class DiagonalWeight:
    """q(u) = sqrt(u M u), where the diagonal of M rises evenly from 1 to `top` over `outputs` entries.

    A longer u is read as rows of `outputs` entries. None: u is one row.
    """

    top: float = 2.0
    outputs: int | None = None

    def __post_init__(self) -> None:
        check_range("top", self.top, 1)

    def __call__(self, u: Tensor) -> Tensor:
        outputs = self.outputs or u.shape[-1]
        diagonal = torch.linspace(1, self.top, outputs, dtype=u.dtype, device=u.device)
        return (u.unflatten(-1, (-1, outputs)).square() @ diagonal).sum(-1).sqrt()


class Anisotropic(KinkedLoss):
    """H(z) = (psi(r) + mu r^2) q(z / r), with r = ||z|| and psi(r) = r up to tau, then sqrt(tau r).

    `q` maps unit vectors along the last dimension to weights of at least 1, and is smooth.
    `profile` and `weight` describe the radial factor alone.

    References
    ----------
    The paper's Proposition 10.
    """

    isotropic = False

    def __init__(
        self,
        tau: float = 1.0,
        mu: float = 0.05,
        q: AngularWeight | None = None,
        *,
        reduction: str = "mean",
        dim: Dims = -1,
    ) -> None:
        super().__init__(tau, mu, reduction=reduction, dim=dim)
        if not (q is None or callable(q)):
            raise InputError(f"q must be a function of unit vectors, got {q!r}.")
        self.q = DiagonalWeight() if q is None else q

    def profile(self, r: Tensor) -> Tensor:
        return torch.where(r <= self.tau, r, (self.tau * r.clamp_min(self.tau)).sqrt()) + self.mu * r.square()

    def weight(self, r: Tensor) -> Tensor:
        return torch.where(r <= self.tau, 1, (self.tau / r).sqrt() / 2) / r + 2 * self.mu

    def each(self, residuals: Tensor) -> Tensor:
        return self._weighted_profile(residuals, residuals.dtype)

    def _each_of_wide(self, residuals: Tensor, given: torch.dtype) -> Tensor:
        if type(self).each is not Anisotropic.each:
            return super()._each_of_wide(residuals, given)
        # A user's q may hold tensors of the inputs' dtype.
        return self._weighted_profile(residuals, residuals.dtype if type(self.q) is DiagonalWeight else given)

    def _weighted_profile(self, residuals: Tensor, q_dtype: torch.dtype) -> Tensor:
        r = torch.linalg.vector_norm(residuals, dim=-1, keepdim=True)
        # A zero residual has no direction. Any will do, since its radial factor is zero.
        directions = torch.where(r > 0, residuals / torch.where(r > 0, r, 1), residuals.shape[-1] ** -0.5)
        weights = self.q(directions.to(q_dtype))
        if weights.shape != r.shape[:-1] or (weights < 1 - min(100 * torch.finfo(q_dtype).eps, 0.05)).any():
            raise InputError("q must return one weight of at least 1 for each unit vector. Rescale it.")
        return self.profile(r[..., 0]) * weights

    def constants(self) -> Constants:
        if not 0 < self.mu * self.tau < 1 / 8:
            return unproved(f"mu * tau = {self.mu * self.tau:.3g} is outside (0, 1/8).")
        return Constants(0.5, 6 * self.mu, "Proposition 10.")

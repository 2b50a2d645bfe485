"""Losses whose scale follows the noise, as in an M-estimate that estimates its scale too."""

from collections.abc import Callable
from copy import copy

import numpy as np
import torch
from scipy.optimize import brentq
from scipy.stats import chi
from torch import Tensor

from hippa.errors import check_above, check_integer, check_range
from hippa.losses.base import RadialLoss, ScaledLoss, nonzero_scale
from hippa.losses.classical import Barron, Bisquare
from hippa.utils.noise import Noise

EFFICIENCY = 0.95  # At normal noise, beside least squares. The usual constants are chosen for it.
# The scale is sought between these multiples of a typical norm. With many columns even the first may do.
SCALE_RANGE = (0.1, 20.0)
QUADRATURE_POINTS = 1000
TAIL = 1e-10  # The share of the noise that the quadrature leaves out at each end.
SETTLED_CHANGE = 1e-3  # A scale that would change by less than this share stays.
EXACT_FIT = 1e-5  # Below this share of the first scale, float32 residuals are rounding and no noise.
# A map can fit as many rows as it has columns exactly, so the noise is read from beyond those.
ROWS_PER_COLUMN = 2


class NoiseTracker:
    """A loss's scale, as a function of the noise that the `quantile` of the smallest residuals shows."""

    def __init__(
        self, quantile: float, source_dim: int, target_dim: int, to_scale: Callable[[Noise], float]
    ) -> None:
        self._quantile = check_range("quantile", check_above("quantile", quantile), high=1)
        self._least_count = ROWS_PER_COLUMN * (source_dim + 1)
        self._target_dim = target_dim
        self._to_scale = to_scale
        self._least_scale = 0.0

    def first_scale(self, residual_norms: Tensor) -> float:
        """The scale for the residuals at the start."""
        scale = nonzero_scale(self._scale(residual_norms), self._quantile, "scale")
        self._least_scale = EXACT_FIT * scale
        return scale

    def next_scale(self, residual_norms: Tensor, scale: float) -> float | None:
        """The scale for the residuals after a solve, or None if the present one has settled."""
        estimate = max(self._scale(residual_norms), self._least_scale)
        return estimate if abs(estimate - scale) > SETTLED_CHANGE * scale else None

    def _scale(self, residual_norms: Tensor) -> float:
        norms = torch.as_tensor(residual_norms).detach().cpu().double().numpy()
        count = min(max(round(self._quantile * len(norms)), self._least_count), len(norms))
        return self._to_scale(Noise.of_smallest(norms, count, self._target_dim))


class Rescaled(RadialLoss):
    """After each solve, the loss takes the scale that is 95% efficient at the noise which the fit shows."""

    follows_noise = True

    def __init__(self, loss: ScaledLoss, tracker: NoiseTracker, stages: int) -> None:
        super().__init__(reduction=loss.reduction, dim=loss.dim)
        self.loss = loss
        self._tracker = tracker
        self.stages_left = check_integer("stages", stages) - 1

    def profile(self, r: Tensor) -> Tensor:
        return self.loss.profile(r)

    def weight(self, r: Tensor) -> Tensor:
        return self.loss.weight(r)

    def scales(self) -> dict[str, float]:
        return self.loss.scales()

    def anneal(self, residual_norms: Tensor) -> bool:
        scale = self._tracker.next_scale(residual_norms, self.loss.scale) if self.stages_left else None
        if scale is None:
            self.stages_left = 0
            return False
        self.loss.scale = scale
        self.stages_left -= 1
        return True


def bisquare(
    residual_norms: Tensor,
    source: Tensor,
    target_dim: int,
    quantile: float,
    stages: int,
    scale: float | None = None,
) -> RadialLoss:
    """`loss=bisquare`. Without a `scale`, it follows the noise."""
    if scale is not None:
        return Bisquare(scale)
    return _rescaled(Bisquare(), residual_norms, source, target_dim, quantile, stages)


def barron(
    residual_norms: Tensor,
    source: Tensor,
    target_dim: int,
    alpha: float,
    quantile: float,
    stages: int,
    scale: float | None = None,
) -> RadialLoss:
    """`loss=barron`. Without a `scale`, it follows the noise."""
    if scale is not None:
        return Barron(scale, alpha)
    return _rescaled(Barron(alpha=alpha), residual_norms, source, target_dim, quantile, stages)


def efficient_scale(loss: ScaledLoss, degrees: float) -> float:
    """The scale at which the loss is 95% efficient, for noise with so many standard normal entries."""
    grid = np.linspace(chi.ppf(TAIL, degrees), chi.isf(TAIL, degrees), QUADRATURE_POINTS)
    norms, trial = torch.from_numpy(grid), copy(loss)
    root_densities = torch.from_numpy(chi.pdf(grid, degrees)).sqrt()

    def surplus(scale: float) -> float:
        trial.scale = scale
        residuals = norms * root_densities
        # By Stein's lemma, the efficiency is the squared correlation between a residual and its pull.
        correlation = torch.cosine_similarity(trial.weight(norms) * residuals, residuals, dim=0, eps=1e-150)
        return float(correlation) ** 2 - EFFICIENCY

    least, most = (share * degrees**0.5 for share in SCALE_RANGE)
    return least if surplus(least) >= 0 else float(brentq(surplus, least, most))


def _rescaled(
    loss: ScaledLoss, residual_norms: Tensor, source: Tensor, target_dim: int, quantile: float, stages: int
) -> Rescaled:
    def to_scale(noise: Noise) -> float:
        return noise.scale * efficient_scale(loss, noise.degrees)

    tracker = NoiseTracker(quantile, source.shape[1], target_dim, to_scale)
    loss.scale = tracker.first_scale(residual_norms)
    return Rescaled(loss, tracker, stages)

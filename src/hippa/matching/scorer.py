"""How well a target agrees with its prediction."""

import math
from collections.abc import Callable

import torch
from scipy.special import chdtrc
from torch import Tensor
from torch.linalg import vecdot, vector_norm
from torch.nn.functional import normalize, pad

from hippa.matching.ridge_fit import LEVERAGE_MARGIN, RidgeFit
from hippa.utils.numerics import norm

# Student's degrees of freedom. They matter only where the target has few columns.
STUDENT_DF = 4.0
# The share of the targets' mean variance that is added to both covariances, beyond what few rows call for.
SHRINKAGE = 0.01
# The scores of these rows' targets with the sources that stand the given number of rows before them.
Shuffled = Callable[[Tensor | slice, int], Tensor]


class Scorer:
    """The score is log(the target's distance from the targets' mean / its distance from its prediction).

    Each distance is Mahalanobis, by the targets' and by the residuals' covariance. So it is a likelihood
    ratio of two heavy-tailed laws: it stresses the directions that can be predicted, and sees size too.
    """

    def __init__(self, fit: RidgeFit) -> None:
        self.weight, self.x_mean, self.y_mean = fit.weight, fit.x_mean, fit.y_mean
        noise, spread = covariance(fit, fit.left_out_residuals), covariance(fit, fit.y)
        floor = (SHRINKAGE + len(noise) / fit.rows) * float(spread.diagonal().mean()) or 1.0
        self._by_noise = whitening(noise, floor).to(fit.x.dtype)
        self._by_spread = whitening(spread, floor).to(fit.x.dtype)
        self._whitened_map = self.weight.T @ self._by_noise

    def targets(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """In the coordinates of `predictions`, where distances are plain; and their scores' numerators."""
        return (y - self.y_mean) @ self._by_noise, self._numerators(y)

    def whitened(self, deviations: Tensor) -> Tensor:
        """Deviations from the targets' mean, in the coordinates of `predictions`."""
        return deviations @ self._by_noise

    def _numerators(self, y: Tensor) -> Tensor:
        return vector_norm((y - self.y_mean) @ self._by_spread, dim=1).square() + STUDENT_DF

    def predictions(self, x: Tensor) -> Tensor:
        """The mapped sources, in coordinates in which the residuals are white."""
        return (x - self.x_mean) @ self._whitened_map

    def along(self, directions: Tensor) -> tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]:
        """From sources, and from targets, straight to those coordinates' products with the directions."""
        of_source, of_target = self._whitened_map @ directions.T, self._by_noise @ directions.T
        return lambda x: (x - self.x_mean) @ of_source, lambda y: (y - self.y_mean) @ of_target

    def score(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Scores and residual norms, for pairs that the fit did not see."""
        residuals = torch.addmm(y - self.y_mean, x - self.x_mean, self.weight.T, alpha=-1)
        squared_distances = vector_norm(residuals @ self._by_noise, dim=1).square()
        return _score(self._numerators(y), squared_distances), vector_norm(residuals, dim=1)

    def p_value(self, fit: RidgeFit) -> float:
        """The chance that unrelated sides would agree this well: Mantel's test, by its first two moments.

        It asks whether rows with similar sources have similar targets.

        References
        ----------
        Mantel (1967). The detection of disease clustering and a generalized regression approach.
        """
        u, v = fit.weighted(fit.coordinates), fit.weighted(fit.y @ self._by_spread)
        if not (u.any() and v.any()):
            return 1.0
        u, v = u / vector_norm(u), v / vector_norm(v)
        couples = len(u) * (len(u) - 1)
        # The statistic sums over couples of distinct rows, so each row's product with itself is taken out.
        self_u, self_v = (vector_norm(side, dim=1).double().square() for side in (u, v))
        uu, vv, uv = (norm(a.T @ b) ** 2 for a, b in ((u, u), (v, v), (u, v)))
        spread_u = max(uu - float(self_u @ self_u) - 1 / couples, 1e-30)
        spread_v = max(vv - float(self_v @ self_v) - 1 / couples, 1e-30)
        z = (uv - float(self_u @ self_v) - 1 / couples) / math.sqrt(2 * spread_u * spread_v / couples)
        freedom = 1 / (uu * vv)
        return float(chdtrc(freedom, max(freedom + z * math.sqrt(2 * freedom), 0)))

    def score_left_out(self, fit: RidgeFit, y: Tensor) -> tuple[Tensor, Shuffled]:
        """The scores of the fit's pairs, and a scorer of shuffled ones. The rows' order must mean nothing.

        No row may help to score itself, through the map or through a covariance. Otherwise a mismatch
        that once got weight would look better for it, and keep it.
        """
        shares = fit.weights / fit.total
        targets, numerators = self.targets(y)
        spreads = numerators - STUDENT_DF
        numerators = spreads / (1 - shares * spreads).clamp_min(LEVERAGE_MARGIN) + STUDENT_DF
        residuals = fit.left_out_residuals @ self._by_noise
        predictions = targets - residuals
        sizes = vector_norm(residuals, dim=1).square()
        # Sherman and Morrison: without row j, a squared distance gains this times <a, residual j>^2.
        gains = shares / (1 - shares * sizes).clamp_min(LEVERAGE_MARGIN)

        def shuffled(rows: Tensor | slice, shift: int) -> Tensor:
            others, errors = torch.arange(len(y)).roll(shift)[rows], residuals[rows]
            influence = fit.weights[rows] * vecdot(fit.coordinates[rows], fit.coordinates[others])
            apart = torch.addcmul(targets[rows], influence[:, None], errors).sub_(predictions[others])
            squared = vector_norm(apart, dim=1).square() + gains[rows] * vecdot(apart, errors).square()
            return _score(numerators[rows], squared)

        return _score(numerators, sizes + gains * sizes.square()), shuffled


def as_directions(whitened: Tensor) -> Tensor:
    """Unit rows. A constant coordinate lets a cosine see distances too, where the target has few columns."""
    return normalize(pad(whitened, (0, 1), value=STUDENT_DF**0.5)).float()


def covariance(fit: RidgeFit, rows: Tensor) -> Tensor:
    """Of rows that are centred, under the fit's weights, in float64."""
    weighted = fit.weighted(rows)
    return (weighted.T @ weighted).double() / fit.total


def whitening(covariance: Tensor, floor: float) -> Tensor:
    """The matrix that makes rows white, given their covariance and a `floor` to add to its diagonal."""
    identity = torch.eye(len(covariance), dtype=torch.float64)
    factor = torch.linalg.cholesky(covariance + floor * identity)
    return torch.linalg.solve_triangular(factor, identity, upper=False).T


def best_scores(
    predictions: Tensor, targets: Tensor, numerators: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """Each prediction's highest scores with any of the targets, and which targets those are."""
    squared = torch.addmm(targets.square().sum(1), predictions, targets.T, alpha=-2)
    squared += predictions.square().sum(1, keepdim=True)
    ratios = squared.clamp_min_(0).add_(STUDENT_DF).div_(numerators)
    least, columns = ratios.topk(min(count, len(targets)), largest=False)
    return least.log_().mul_(-0.5), columns


def _score(numerators: Tensor, squared_distances: Tensor) -> Tensor:
    return (numerators / (squared_distances + STUDENT_DF)).log() / 2

"""From a pair's score to its probability of being mismatched."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

BINS = 400
# Twice the log-likelihood that a mismatched share must gain over none.
EVIDENCE = 12.0
# Below this quantile of the shuffled scores, right pairs may thin out faster.
KNOT = 0.95
MAX_SLOPE = 50.0


@dataclass(frozen=True)
class Calibration:
    """The log-odds that a pair is right: linear in its score, and steeper by `bend` below the `knot`."""

    share: float = 0.0
    knot: float = 0.0
    level: float = np.inf
    slope: float = 0.0
    bend: float = 0.0

    def probability(self, scores: np.ndarray) -> np.ndarray:
        beyond = scores - self.knot
        return expit(-self.level - self.slope * beyond - self.bend * np.minimum(beyond, 0))


def calibrate(scores: np.ndarray, shuffled: np.ndarray) -> Calibration:
    """A logistic regression of the given pairs against shuffled ones.

    Mismatches score as shuffled pairs do. So the ratio of the two densities is their share, plus a term
    for the right pairs that dies out towards low scores. Neither density's own shape is assumed.
    """
    middle, knot = map(float, np.quantile(shuffled, [0.5, KNOT]))
    spread = (knot - middle) / 1.64 or 1.0
    pooled = np.concatenate([scores, shuffled]).astype(np.float64)
    order = np.argsort(pooled)
    starts = np.unique(np.linspace(0, len(pooled), BINS, endpoint=False).astype(int))
    totals = np.diff([*starts, len(pooled)])
    given = np.add.reduceat((order < len(scores)).astype(float), starts)
    z = (np.add.reduceat(pooled[order], starts) / totals - knot) / spread
    features = np.stack([np.ones_like(z), z, np.minimum(z, 0)])
    prior = np.log(len(scores) / len(shuffled))

    def loss(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        log_share, log_right = parameters[0], parameters[1:] @ features
        logits = prior + np.logaddexp(log_share, log_right)
        error = totals * expit(logits) - given
        right = error * expit(log_right - log_share)
        return totals @ np.logaddexp(0, logits) - given @ logits, np.r_[
            (error - right).sum(), features @ right
        ]

    def fit(share: float, level: float, slope: float, most: float = 0) -> tuple[float, np.ndarray]:
        bounds = [(-30, most), (None, None), (0.05, MAX_SLOPE), (0, MAX_SLOPE)]
        found = minimize(loss, [np.log(share), level, slope, 0], jac=True, method="L-BFGS-B", bounds=bounds)
        return found.fun, found.x

    guess = np.clip(2 * np.mean(scores < middle), 1e-4, 0.95)
    value, (log_share, level, *slopes) = min(fit(guess, -1, 1), fit(guess, -8, 3), key=lambda found: found[0])
    if 2 * (fit(1e-13, 0, 1, most=-30)[0] - value) < EVIDENCE:
        return Calibration()
    return Calibration(
        float(np.exp(log_share)), knot, level - log_share, *(slope / spread for slope in slopes)
    )

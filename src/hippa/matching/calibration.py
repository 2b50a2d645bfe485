"""From a pair's score to its probability of being mismatched."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import OptimizeResult, minimize
from scipy.special import expit

# Bins of equal counts for the scores, which make the fit's cost independent of the data.
BINS = 400
# Twice the log-likelihood that a mismatched share must gain over none. By chance, 1 in 2000 does.
EVIDENCE = 12.0
# Below this quantile of the shuffled scores, right pairs may thin out faster.
KNOT = 0.95
KNOT_DEVIATIONS = 1.64  # That quantile of a normal law. Slopes are in standard deviations.
MIN_SLOPE = 0.05  # Any flatter, and the share could not be told from the level.
MAX_SLOPE = 50.0  # Perfectly separated scores would drive the slope to infinity.
# The logarithm of a share that is as good as none.
NO_SHARE = -30.0
# The likelihood has several maxima, so it is climbed from a gentle and from a sharp (level, slope).
STARTS = ((-1, 1), (-8, 3))
# The first guess of the share keeps away from 0 and 1, where the likelihood is flat.
GUESSED_SHARES = (1e-4, 0.95)


@dataclass(frozen=True)
class Calibration:
    """The log-odds that a pair is right: linear in its score, and steeper by `bend` below the `knot`."""

    share: float = 0.0
    knot: float = 0.0
    level: float = np.inf
    slope: float = 0.0
    bend: float = 0.0

    def probability(self, scores: np.ndarray) -> np.ndarray:
        """That pairs with these scores are mismatched."""
        beyond = scores - self.knot
        return expit(-self.level - self.slope * beyond - self.bend * np.minimum(beyond, 0))


def calibrate(scores: np.ndarray, shuffled: np.ndarray) -> Calibration:
    """A logistic regression of the given pairs against shuffled ones.

    Mismatches score as shuffled pairs do. So the ratio of the two densities is their share, plus a term
    for the right pairs that dies out towards low scores. Neither density's own shape is assumed.
    """
    middle, knot = map(float, np.quantile(shuffled, [0.5, KNOT]))
    spread = (knot - middle) / KNOT_DEVIATIONS or 1.0
    regression = _Regression(scores, shuffled, knot, spread)
    # A mismatch scores below the shuffled median half of the time.
    guess = np.log(np.clip(2 * np.mean(scores < middle), *GUESSED_SHARES))
    best = min((regression.fit(guess, *start) for start in STARTS), key=lambda found: found.fun)
    without_mismatches = regression.fit(NO_SHARE, level=0, slope=1, max_log_share=NO_SHARE)
    if 2 * (without_mismatches.fun - best.fun) < EVIDENCE:
        return Calibration()
    log_share, level, slope, bend = best.x
    share = float(np.exp(log_share))
    return Calibration(share, knot, level=level - log_share, slope=slope / spread, bend=bend / spread)


class _Regression:
    """The likelihood that each binned score came from a given pair, and not from a shuffled one."""

    def __init__(self, scores: np.ndarray, shuffled: np.ndarray, knot: float, spread: float) -> None:
        pooled = np.concatenate([scores, shuffled]).astype(np.float64)
        order = np.argsort(pooled)
        starts = np.unique(np.linspace(0, len(pooled), BINS, endpoint=False).astype(int))
        self._totals = np.diff([*starts, len(pooled)])
        self._given = np.add.reduceat((order < len(scores)).astype(float), starts)
        beyond_knot = (np.add.reduceat(pooled[order], starts) / self._totals - knot) / spread
        self._features = np.stack([np.ones_like(beyond_knot), beyond_knot, np.minimum(beyond_knot, 0)])
        self._prior = np.log(len(scores) / len(shuffled))

    def fit(self, log_share: float, level: float, slope: float, max_log_share: float = 0) -> OptimizeResult:
        bounds = [(NO_SHARE, max_log_share), (None, None), (MIN_SLOPE, MAX_SLOPE), (0, MAX_SLOPE)]
        return minimize(self._loss, [log_share, level, slope, 0], jac=True, method="L-BFGS-B", bounds=bounds)

    def _loss(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        log_share, log_right = parameters[0], parameters[1:] @ self._features
        logits = self._prior + np.logaddexp(log_share, log_right)
        error = self._totals * expit(logits) - self._given
        error_of_right = error * expit(log_right - log_share)
        gradient = np.r_[(error - error_of_right).sum(), self._features @ error_of_right]
        return self._totals @ np.logaddexp(0, logits) - self._given @ logits, gradient

"""Scores over several conditions and seeds, summed up with stratified bootstrap intervals.

Each function takes one array for each condition, with a score for each seed. Higher scores are better, and
may be infinite.

References
----------
Agarwal, Schwarzer, Castro, Courville and Bellemare (2021). Deep reinforcement learning at the edge of the
statistical precipice. Its library is rliable.
"""

from collections.abc import Sequence

import numpy as np

from hippa.utils.intervals import CONFIDENCE

RESAMPLES = 2000  # The ends of an interval are then steady to about a twentieth of its width.
Estimate = tuple[float, float, float]  # The value, and the ends of its interval.


def interquartile_mean(scores: Sequence[np.ndarray]) -> Estimate:
    """The mean of the middle half of all the scores. Conditions count alike, however many seeds they have."""
    rng, pooled = np.random.default_rng(0), np.concatenate(scores)
    weights = np.hstack([_seed_weights(len(of_seeds), rng) for of_seeds in scores]) / len(scores)
    order = np.argsort(pooled)
    cut = len(pooled) // 4 / len(pooled)  # Whole scores are cut off, as in `scipy.stats.trim_mean`.
    ends = np.clip(np.cumsum(weights[:, order], axis=1), cut, 1 - cut)
    kept = np.diff(ends, prepend=cut).round(12)  # Rounding must not let an infinite score in.
    with np.errstate(invalid="ignore"):
        terms = np.where(kept > 0, kept * pooled[order], 0)
    return _with_interval(terms.sum(1) / kept.sum(1))


def probability_of_improvement(first: Sequence[np.ndarray], second: Sequence[np.ndarray]) -> Estimate:
    """The chance that a run of the first beats one of the second, in a random condition. A tie is half."""
    rng, chances = np.random.default_rng(0), []
    for ours, theirs in zip(first, second, strict=True):
        wins = (ours[:, None] > theirs) + (ours[:, None] == theirs) / 2
        chances.append((_seed_weights(len(ours), rng) @ wins * _seed_weights(len(theirs), rng)).sum(1))
    return _with_interval(np.mean(chances, axis=0).round(12))


def _seed_weights(seeds: int, rng: np.random.Generator) -> np.ndarray:
    """Each seed's share in the sample itself, and then in each resample."""
    even = np.full(seeds, 1 / seeds)
    return np.vstack([even, rng.multinomial(seeds, even, RESAMPLES) / seeds])


def _with_interval(values: np.ndarray) -> Estimate:
    tail = (1 - CONFIDENCE) / 2
    low, high = np.quantile(values[1:], [tail, 1 - tail], method="nearest")  # It does no sums of infinities.
    return float(values[0]), float(low), float(high)

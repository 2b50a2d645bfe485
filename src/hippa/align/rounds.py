"""Alternating between a map and the trust in each pair, on a sample that fits in memory."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vector_norm

from hippa.align.calibration import Calibration, calibrate
from hippa.align.ridge_fit import RidgeFit
from hippa.align.scorer import Scorer, Shuffled

# With fewer distinct pairs, shuffling tells too little, and only gross residuals are flagged.
MIN_PAIRS = 20
# With fewer, a lack of evidence does not show that the sides are unrelated.
CONCLUSIVE_PAIRS = 50
# The chance that unrelated sides pass for related.
FALSE_ALARM = 1e-3
# In medians: rows beyond these norms and residuals have a bounded influence, and beyond the last are flagged.
LARGE_NORM, LARGE_RESIDUAL, GROSS_RESIDUAL = 3.0, 2.5, 8.0
# Residuals below this share of a typical target are all equally small.
EXACT_FIT = 1e-6
SHUFFLED_SCORES, MAX_SHUFFLES = 10_000, 20
MIN_LOSERS, FAR_MORE = 10, 1.2
# The rounds end when this share of the weight moves.
SETTLED = 0.02
PROBING_ROUNDS, PROBING_COLUMNS, PROBED_SHARE = 4, 8, 0.7


@dataclass(frozen=True)
class Judgement:
    """`related` is None if there were too few pairs to tell."""

    fit: RidgeFit
    scorer: Scorer
    calibration: Calibration
    scores: np.ndarray
    shuffled: np.ndarray
    residual_norms: np.ndarray
    typical_residual: float
    related: bool | None

    def probability(self, scores: np.ndarray, residual_norms: np.ndarray) -> np.ndarray:
        gross = ~(residual_norms <= GROSS_RESIDUAL * self.typical_residual)
        return np.where(gross, 1.0, self.calibration.probability(scores.astype(np.float64)))

    @property
    def is_inconclusive(self) -> bool:
        """Many pairs score as shuffled ones do, and yet no share of mismatches stands out."""
        overlap = np.mean(self.scores < np.median(self.shuffled))
        return bool(self.related and not self.calibration.share and overlap > 0.25)

    @property
    def own_probability(self) -> np.ndarray:
        return self.probability(self.scores, self.residual_norms)


def judge(x: Tensor, y: Tensor, weights: Tensor, max_rounds: int, tell: Callable[[str], None]) -> Judgement:
    """x and y are centred robustly, and their rows are in no meaningful order."""
    trust = _bounded(vector_norm(x, dim=1), LARGE_NORM) * _bounded(vector_norm(y, dim=1), LARGE_NORM)
    floor = EXACT_FIT * _typical(vector_norm(y, dim=1))
    related, first, typical = None, None, np.inf
    for round_ in range(max_rounds):
        tell(f"judging the pairs, round {round_ + 1}")
        fit = RidgeFit(x, y, weights * trust)
        scorer = Scorer(fit)
        own, score_shuffled = scorer.score_left_out(fit, y)
        scores, shuffled = own.numpy(), _many(score_shuffled, slice(None), len(x), range(1, len(x)))
        if round_ == 0 and len(x) >= MIN_PAIRS:
            # Only now: later weights favour the pairs that agree by chance.
            related = scorer.p_value(fit) < FALSE_ALARM
            related = related or (False if len(x) >= CONCLUSIVE_PAIRS else None)
        calibration = Calibration()
        if related:
            calibration, shuffled = _calibrated(scores, shuffled, score_shuffled)
        right = 1 - calibration.probability(scores.astype(np.float64))
        # Studentized, so that a right pair of high leverage is not taken for an outlier.
        norms = vector_norm(fit.left_out_residuals, dim=1) * fit.spare.sqrt()
        median = np.quantile(norms.numpy(), 0.5, weights=right + 1e-12, method="inverted_cdf")
        before, typical = typical, max(float(median), floor)
        judgement = Judgement(fit, scorer, calibration, scores, shuffled, norms.numpy(), typical, related)
        revised = trust_in(judgement.own_probability)
        if judgement.is_inconclusive and y.shape[1] >= PROBING_COLUMNS:
            # Nearly all may be wrong. Then leaning on the best pairs sharpens the map until that shows.
            first = first or judgement
            if round_ >= PROBING_ROUNDS:
                break
            revised *= (np.sort(scores).searchsorted(scores, side="right") / len(scores)) ** 3
        revised = torch.from_numpy(revised).to(x) * (LARGE_RESIDUAL * typical / norms).clamp_max(1).square()
        settled = float((revised - trust).abs().sum()) <= SETTLED * float(revised.sum())
        # Unless nothing at all was distrusted, a scale that still falls fast shows outliers still leaving.
        steady = typical > before / 1.5 or bool((torch.minimum(revised, trust) > 0.5).all())
        if (settled and steady) or float(revised.sum()) < 2:
            break
        trust = revised
    # Probing could only have shown that nearly all are wrong. A smaller share is its own artefact.
    return first if first and judgement.calibration.share < PROBED_SHARE else judgement


def _many(score: Shuffled, rows: Tensor | slice, count: int, shifts: range) -> np.ndarray:
    enough = min(-(-SHUFFLED_SCORES // count), MAX_SHUFFLES)
    return torch.cat([score(rows, shift) for shift in shifts[:enough]]).numpy()


def _calibrated(scores: np.ndarray, shuffled: np.ndarray, score: Shuffled) -> tuple[Calibration, np.ndarray]:
    """Against shuffles of all the targets, or of the suspect ones if that explains far more mismatches.

    Junk, such as noise or zeros, does not score as a shuffled real target does. But any
    wrong target loses to a random source half of the time, so the losers are a fair sample of them.
    """
    plain = calibrate(scores, shuffled)
    losers = torch.from_numpy(np.flatnonzero(scores < shuffled[: len(scores)]))
    most = 2 * len(losers) / len(scores)
    if len(losers) >= MIN_LOSERS and most > FAR_MORE * plain.share:
        theirs = _many(score, losers, len(losers), range(2, len(scores)))
        # Where agreement is weak, right pairs lose too, and a share that explains few losers is noise.
        if (suspect := calibrate(scores, theirs)).share > max(FAR_MORE * plain.share, most / 2):
            return suspect, theirs
    return plain, shuffled


def trust_in(probability: np.ndarray) -> np.ndarray:
    """Exactly zero for a sure mismatch, so that an exact map is recovered exactly."""
    return np.where(probability > 0.99, 0, 1 - probability)


def _typical(norms: Tensor) -> float:
    return float(norms[norms > 0].median()) if norms.any() else 1.0


def _bounded(norms: Tensor, multiple: float) -> Tensor:
    # The fourth power, so that a row's share of the Gram matrix falls as it grows.
    return (multiple * _typical(norms) / norms).clamp_max(1) ** 4

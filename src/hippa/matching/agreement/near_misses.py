"""Near misses that form a group of their own, such as targets of the right class and the wrong item."""

from dataclasses import replace

import numpy as np
from torch import Tensor
from torch.linalg import vector_norm

from hippa.matching.agreement.rivals import Rivals
from hippa.matching.centred import CentredPairs, Sample
from hippa.matching.faults.kinds import Fault
from hippa.matching.faults.separation import PREDICTABLE, correlation, predictability, valley_above
from hippa.matching.mismatch_model import MismatchModel
from hippa.matching.result import Matching
from hippa.matching.ridge_fit import RidgeFit
from hippa.matching.scorer import Scorer

# Right pairs' log ratios are symmetric, or lean to the left. Their skew is how far the midpoint of these
# quantiles passes the median, as a share of the quantiles' range.
OUTER_QUANTILES = (0.05, 0.95)
HINTING_SKEW = 0.05
DOUBTFUL_SKEW = 0.1  # Beyond this there are probably near misses, even if they form no separate group.
DOUBTFUL_PAIRS = 1000  # With fewer, chance gives such a skew.
MAX_VALLEY = 0.75  # Near misses are of every degree, so the valley before them is a shallow one.
# Rows with twins have close rivals too. But a near miss is also this many times as far from its prediction.
LARGER_RESIDUAL = 1.1
BEATEN = 0.1  # The log ratio from which rivals fit clearly better. Where they are twins, it is about 0.
# The log ratio by which the right pairs must beat their rivals, for the others to be told apart.
DISTINCT = 0.05
ALIKE = 0.2  # Near misses correlate with their predictions by at least this. Mismatches do not at all.
SMALLEST_RATIO = 1e-3  # Below this, an exact fit's ratios differ only by rounding.
FOUND = "of the pairs are near misses: each target is like the right one, but other rows fit it better."
BLURRED = (
    "Many pairs may be near misses, whose target is only like the right one. They do not stand apart from "
    "the right pairs, so they were neither counted nor left out. Review the pairs of the highest suspicion."
)


def without_near_misses(
    matching: Matching, pairs: CentredPairs, model: MismatchModel, *, sample: Sample | None, rivals: Rivals
) -> Matching:
    """Flag the pairs whose rivals fit better than they do, if those stand apart from the others.

    They blunt the map that judges them. So at a hint of a group, the pairs are compared again without it.
    `pairs` and `model` are those by which the `rivals` were found.
    """
    groups = matching.groups
    if groups is None or Fault.NEAR_MISS not in groups.sought:
        return matching
    if sample is None or not model.related or matching.flagged[sample.distinct].all():
        groups.sought.remove(Fault.NEAR_MISS)
        return matching
    is_judged = ~matching.flagged[sample.distinct]
    rows = sample.distinct[is_judged]
    log_ratios = _logarithms(rivals)
    if (cut := _valley(log_ratios[rows]) or _lean(log_ratios[rows], HINTING_SKEW)) is None:
        return matching

    fit = model.fit.without((log_ratios[sample.distinct] > cut) & is_judged)
    rivals = Rivals(pairs, fit, Scorer(fit), sample, compared=rivals.compared, earlier=rivals)
    log_ratios = _logarithms(rivals)
    judged_ratios = log_ratios[rows]
    valley = _valley(judged_ratios)
    cut = valley or (_lean(judged_ratios, DOUBTFUL_SKEW) if len(rows) >= DOUBTFUL_PAIRS else None)
    if cut is None or not _are_misses(fit, matching.model.fit.x, is_judged, is_suspect=judged_ratios > cut):
        return matching
    if np.median(judged_ratios[judged_ratios <= cut]) > -DISTINCT:  # No pair stands out from its rivals.
        return matching
    if valley is None:
        warnings = [*matching.warnings, BLURRED]
        return replace(matching, suspicion=rivals.suspicion(matching.probability), warnings=warnings)

    is_member = (log_ratios > valley) & ~matching.flagged
    # With few rows for each column, a map can bend so far that even plain mismatches are found only here.
    if _are_alike(fit, is_member[sample.distinct]):
        groups.add(Fault.NEAR_MISS, np.flatnonzero(is_member), FOUND)
    probability = np.where(is_member, 1.0, matching.probability)
    return replace(
        matching,
        model=replace(matching.model, fit=matching.model.fit.without(is_member[sample.distinct])),
        probability=probability,
        suspicion=rivals.suspicion(probability),
        fit_weights=np.where(is_member, 0.0, matching.fit_weights),
    )


def _are_misses(fit: RidgeFit, sources: Tensor, is_judged: np.ndarray, is_suspect: np.ndarray) -> bool:
    """Whether the suspects are neither rows with twins, nor a topic that is hard to map."""
    norms = vector_norm(fit.left_out_residuals, dim=1).numpy()[is_judged]
    if np.median(norms[is_suspect]) < LARGER_RESIDUAL * np.median(norms[~is_suspect]):
        return False
    return predictability(sources[is_judged], is_suspect) <= PREDICTABLE


def _are_alike(fit: RidgeFit, rows: np.ndarray) -> bool:
    return correlation(fit.left_out_predictions[rows], fit.y[rows]) > ALIKE


def _logarithms(rivals: Rivals) -> np.ndarray:
    return np.log(np.maximum(rivals.ratios, SMALLEST_RATIO))


def _valley(values: np.ndarray) -> float | None:
    """The value above which lies a separate group whose rivals mostly fit better."""
    cut = valley_above(values, MAX_VALLEY)
    return cut if cut is not None and np.median(values[values > cut]) > BEATEN else None


def _lean(values: np.ndarray, least_skew: float) -> float | None:
    """The midpoint of values that lean towards pairs whose rivals fit better."""
    low, high = np.quantile(values, OUTER_QUANTILES)
    midpoint = float(low + high) / 2
    return midpoint if high > 0 and midpoint - np.median(values) > least_skew * (high - low) else None

"""The matcher for given pairs: how far to trust each, judged against deliberately shuffled pairs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from hippa.errors import check_flag, check_integer
from hippa.matching.agreement.offsets import REACH, likeliest_offset, offset_warnings
from hippa.matching.agreement.repair import find_partners
from hippa.matching.agreement.rivals import Rivals
from hippa.matching.agreement.sharpen import sharpened
from hippa.matching.calibration import calibrate
from hippa.matching.centred import CentredPairs, Sample, centre, draw_sample
from hippa.matching.mismatch_model import (
    FLAG_THRESHOLD,
    MIN_PAIRS,
    MismatchModel,
    fit_mismatch_model,
    trust_in,
)
from hippa.matching.result import NO_PARTNER, Matching, checked_by
from hippa.utils.progress import OnProgress, ignore_progress
from hippa.utils.torch_state import plain_torch

# Quantiles of the right pairs' scores, with which a repair's score is compared.
PLAUSIBLE_QUANTILE = 0.001  # Below nearly every right pair, a repair is not named.
SETTLED_QUANTILE = 0.2  # Above this, the search for a better one ends.
SURE_QUANTILE = 0.5  # Above this, it joins the fit.
# A repair is also plausible if it beats this share of the shuffled pairs.
BEATS_SHUFFLED = 0.99
# In float32, a residual below this share of the targets' size is too near rounding to choose a ridge by.
NEARLY_EXACT = 1e-2
MOSTLY_WRONG = 0.5  # An offset is tried only if most pairs are untrusted. Repairs mend a shorter slip.
OFFSET_GAIN = 0.1  # It is believed if it clears this share more of them, which chance does not.


@dataclass(frozen=True)
class _Judged:
    """A model, and the sample that it was fitted on. There is none if the targets were moved for the fit."""

    pairs: CentredPairs
    model: MismatchModel
    sample: Sample | None


@dataclass(frozen=True)
class _Repairs:
    """Each row's partner or -1, and the rows whose partners are sure enough to be fitted."""

    partner: np.ndarray
    sure_rows: np.ndarray


def _check(max_rounds: int = 15, refit_on_repairs: bool = True) -> None:
    check_integer("max_rounds", max_rounds)
    check_flag("refit_on_repairs", refit_on_repairs)


@checked_by(_check)
@plain_torch()
def agreement(
    source: np.ndarray,
    target: np.ndarray,
    rng: np.random.Generator,
    max_rounds: int = 15,
    refit_on_repairs: bool = True,
    sample_weight: np.ndarray | None = None,
    on_progress: OnProgress = ignore_progress,
    *,
    tell: OnProgress | None = None,
) -> Matching:
    """Find the wrongly paired rows, and the targets that they belong with.

    Parameters
    ----------
    source, target : ndarray
        Finite, with one row for each pair. They may be memory-mapped: only a sample is held at once.
    rng : Generator
        Picks that sample from large data.
    max_rounds : int
        How often the pairs may be judged anew.
    refit_on_repairs : bool
        Whether a flagged row joins the fit with its new partner, if that is sure.
    sample_weight : ndarray, optional
    on_progress : callable
        Is told each stage. `tell` is its name in version 0.2.

    Returns
    -------
    Matching
    """
    _check(max_rounds, refit_on_repairs)
    on_progress = tell or on_progress
    weights = np.ones(len(source)) if sample_weight is None else sample_weight
    judge = partial(_judge_sample, rng=rng, max_rounds=int(max_rounds), on_progress=on_progress)
    as_given = judge(source, target, weights)
    judged = _judge_with_offset(as_given, weights, judge) or as_given
    scores, residual_norms = _score_all(judged, on_progress)
    model = judged.model
    is_offset = judged is not as_given
    if is_offset:  # The moved pairs may all be right, and then tell nothing of how a mismatch scores.
        assert as_given.sample is not None
        both = np.concatenate([model.scores, scores[as_given.sample.distinct]])
        model = replace(model, calibration=calibrate(both, model.shuffled))
    probability = model.probability(scores, residual_norms)
    sharp_pairs, sharp_model = sharpened(judged.pairs, model)
    flagged = np.flatnonzero(probability > FLAG_THRESHOLD) if model.calibration.share else np.empty(0, int)
    repairs = _repair(sharp_pairs, sharp_model, flagged=flagged, is_offset=is_offset, on_progress=on_progress)

    fit_targets = np.arange(len(source))
    trust = trust_in(probability)
    if check_flag("refit_on_repairs", refit_on_repairs) or is_offset:
        fit_targets[repairs.sure_rows] = repairs.partner[repairs.sure_rows]
        trust[repairs.sure_rows] = 1
    if model.related is False and not model.has_constant_target:
        probability = np.ones(len(source))
    on_progress("looking for near misses")
    rivals = Rivals(sharp_pairs, sharp_model, judged.sample)
    return Matching(
        pairs=judged.pairs,
        model=model,
        probability=probability,
        scores=scores,
        suspicion=rivals.suspicion(probability),
        partner=repairs.partner,
        partner_score=rivals.partner_scores(repairs.partner),
        fit_targets=fit_targets,
        fit_weights=trust * weights,
        warnings=_diagnose(model) or offset_warnings(repairs.partner),
    )


def _judge_sample(
    source: np.ndarray,
    target: np.ndarray,
    weights: np.ndarray,
    rng: np.random.Generator,
    max_rounds: int,
    on_progress: OnProgress,
) -> _Judged:
    sample = draw_sample(source, target, weights, rng)

    def judge(pairs: CentredPairs) -> _Judged:
        x, y = pairs.source.take(sample.distinct), pairs.target.take(sample.distinct)
        model = fit_mismatch_model(x, y, torch.from_numpy(sample.weights).to(x), max_rounds, on_progress)
        return _Judged(pairs, model, sample)

    judged = judge(centre(source, target, sample.distinct))
    typical_target = float(judged.model.fit.y.norm(dim=1).median())
    is_nearly_exact = judged.model.typical_residual < NEARLY_EXACT * typical_target
    if is_nearly_exact and judged.pairs.source.dtype is np.float32:
        return judge(judged.pairs.in_float64())
    return judged


def _judge_with_offset(
    as_given: _Judged, weights: np.ndarray, judge: Callable[..., _Judged]
) -> _Judged | None:
    """Judge anew with the targets moved by a row or two. None unless that is clearly better."""
    pairs = as_given.pairs
    if len(pairs) < MIN_PAIRS or as_given.model.untrusted_share <= MOSTLY_WRONG:
        return None
    offset, kept = likeliest_offset(pairs), slice(REACH, len(pairs) - REACH)
    if offset == 0 or np.count_nonzero(weights[kept]) < MIN_PAIRS:
        return None
    source, target = pairs.source.array, pairs.target.array
    moved_target = target[kept.start + offset : kept.stop + offset]
    moved = judge(source[kept], moved_target, weights[kept])
    if moved.model.untrusted_share >= as_given.model.untrusted_share - OFFSET_GAIN:
        return None
    return _Judged(moved.pairs.over(source, target), moved.model, sample=None)


def _score_all(judged: _Judged, on_progress: OnProgress) -> tuple[np.ndarray, np.ndarray]:
    """Every pair's score and residual norm. Those that the model saw keep their leave-one-out values."""
    pairs, model, sample = judged.pairs, judged.model, judged.sample
    scores, norms, is_unseen = np.empty(len(pairs)), np.empty(len(pairs)), np.ones(len(pairs), bool)
    if sample is not None:
        scores[sample.rows] = model.scores[sample.places]
        norms[sample.rows] = model.residual_norms[sample.places]
        is_unseen[sample.rows] = False
    for rows in pairs.chunks(np.flatnonzero(is_unseen)):
        on_progress(f"scoring pair {rows[0]:,} of {len(pairs):,}")
        new_scores, new_norms = model.scorer.score(pairs.source.take(rows), pairs.target.take(rows))
        scores[rows], norms[rows] = new_scores.numpy(), new_norms.numpy()
    return scores, norms


def _repair(
    pairs: CentredPairs,
    model: MismatchModel,
    flagged: np.ndarray,
    is_offset: bool,
    on_progress: OnProgress,
) -> _Repairs:
    partner = np.full(len(pairs), NO_PARTNER)
    if len(flagged) < 2:
        return _Repairs(partner, sure_rows=flagged[:0])
    on_progress(f"seeking partners for {len(flagged):,} flagged pairs")
    right_scores = model.scores[model.fitted_probability <= FLAG_THRESHOLD]
    quantiles = [PLAUSIBLE_QUANTILE, SETTLED_QUANTILE, SURE_QUANTILE]
    plausible, settled, sure = np.quantile(right_scores, quantiles) if len(right_scores) else [np.inf] * 3
    least = min(plausible, np.quantile(model.shuffled, BEATS_SHUFFLED))
    partner[flagged], scores = find_partners(
        pairs, model.scorer, flagged, least_score=least, settled_score=settled
    )
    # After an offset the repairs are nearly all that there is to fit.
    return _Repairs(partner, sure_rows=flagged[scores > (plausible if is_offset else sure)])


def _diagnose(model: MismatchModel) -> list[str]:
    if model.has_constant_target:
        return ["The target is constant, so the map is too, and the pairs cannot be judged."]
    if model.related is None:
        return [
            "There are too few distinct pairs to judge them by agreement. Only gross outliers are flagged."
        ]
    if not model.related:
        return [
            "The two sides seem unrelated: the pairs agree no better than shuffled ones, so this map is of "
            "no use. Check that both files list the same items in the same order, or join them by an id "
            "column. If the order is lost, or the items differ, try --unpaired (in Python, fit_unpaired)."
        ]
    if model.is_inconclusive:
        return [
            "The two sides agree so weakly that wrong pairs cannot be told from right ones. "
            "Many may be wrong."
        ]
    return []

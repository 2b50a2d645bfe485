"""The matcher for given pairs: how far to trust each, judged against deliberately shuffled pairs."""

from dataclasses import dataclass, replace

import numpy as np

from hippa.errors import check_flag, check_integer
from hippa.matching.agreement.judging import Judge, judge_with_offset, score_all
from hippa.matching.agreement.near_misses import without_near_misses
from hippa.matching.agreement.offsets import offset_warnings
from hippa.matching.agreement.repair import find_partners
from hippa.matching.agreement.rivals import Rivals
from hippa.matching.agreement.sharpen import sharpened
from hippa.matching.calibration import calibrate
from hippa.matching.centred import CentredPairs
from hippa.matching.faults.kinds import Fault
from hippa.matching.mismatch_model import FLAG_THRESHOLD, MismatchModel, trust_in
from hippa.matching.result import NO_PARTNER, Matching, checked_by
from hippa.utils.progress import OnProgress, ignore_progress
from hippa.utils.torch_state import plain_torch

MAX_ROUNDS = 15  # The trust usually settles within five.
# Quantiles of the right pairs' scores, with which a repair's score is compared.
PLAUSIBLE_QUANTILE = 0.001  # Below nearly every right pair, a repair is not named.
SETTLED_QUANTILE = 0.2  # Above this, the search for a better one ends.
SURE_QUANTILE = 0.5  # Above this, it joins the fit.
# A repair is also plausible if it beats this share of the shuffled pairs.
BEATS_SHUFFLED = 0.99


@dataclass(frozen=True)
class _Repairs:
    """Each row's partner or -1, and the rows whose partners are sure enough to be fitted."""

    partner: np.ndarray
    sure_rows: np.ndarray


def _check(max_rounds: int = MAX_ROUNDS, refit_on_repairs: bool = True) -> None:
    check_integer("max_rounds", max_rounds)
    check_flag("refit_on_repairs", refit_on_repairs)


@checked_by(_check)
@plain_torch()
def agreement(
    source: np.ndarray,
    target: np.ndarray,
    rng: np.random.Generator,
    max_rounds: int = MAX_ROUNDS,
    refit_on_repairs: bool = True,
    sample_weight: np.ndarray | None = None,
    on_progress: OnProgress = ignore_progress,
    *,
    tell: OnProgress | None = None,
) -> Matching:
    """Find the wrong pairs and their faults, and the targets that mismatched rows belong with.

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
    judge = Judge(rng, int(max_rounds), on_progress)
    return _match(
        source, target, weights, judge, refit_on_repairs=check_flag("refit_on_repairs", refit_on_repairs)
    )


@plain_torch()
def judge_matches(source: np.ndarray, target: np.ndarray, rng: np.random.Generator) -> Matching:
    """`agreement` for pairs that another matcher has made. Only its mismatches are looked for."""
    judge = Judge(rng, MAX_ROUNDS, ignore_progress, looks_for_groups=False)
    return _match(source, target, np.ones(len(source)), judge, refit_on_repairs=False)


def _match(
    source: np.ndarray, target: np.ndarray, weights: np.ndarray, judge: Judge, *, refit_on_repairs: bool
) -> Matching:
    on_progress = judge.on_progress
    sampled, groups = judge.screened(source, target, weights)
    as_given = judge(sampled)
    judged = judge_with_offset(as_given, weights, judge) or as_given
    scores, residual_norms = score_all(judged, on_progress)
    model = judged.model
    is_offset = judged is not as_given
    if is_offset:  # The moved pairs may all be right, and then tell nothing of how a mismatch scores.
        both = np.concatenate([model.scores, scores[sampled.sample.distinct]])
        model = replace(model, calibration=calibrate(both, model.shuffled))
    is_grouped = np.zeros(len(weights), bool) if groups is None else groups.faults != Fault.NONE
    probability = np.where(is_grouped, 1.0, model.probability(scores, residual_norms))
    sharp_pairs, sharp_model = sharpened(judged.pairs, model)
    is_mismatched = (probability > FLAG_THRESHOLD) & ~is_grouped
    flagged = np.flatnonzero(is_mismatched) if model.calibration.share else np.empty(0, int)
    repairs = _repair(sharp_pairs, sharp_model, flagged=flagged, is_offset=is_offset, on_progress=on_progress)

    fit_targets = np.arange(len(weights))
    trust = trust_in(probability)
    if refit_on_repairs or is_offset:
        fit_targets[repairs.sure_rows] = repairs.partner[repairs.sure_rows]
        trust[repairs.sure_rows] = 1
    if model.related is False and not model.has_constant_target:
        probability = np.ones(len(weights))
    group_warnings = judged.messages or (groups.warnings if groups else ())
    on_progress("looking for near misses")
    ungrouped = np.flatnonzero(~is_grouped)
    rivals = Rivals(sharp_pairs, sharp_model.fit, sharp_model.scorer, judged.sample, compared=ungrouped)
    matching = Matching(
        pairs=judged.pairs,
        model=model,
        probability=probability,
        scores=scores,
        suspicion=rivals.suspicion(probability),
        partner=repairs.partner,
        partner_score=rivals.partner_scores(repairs.partner),
        fit_targets=fit_targets,
        fit_weights=trust * weights,
        warnings=[*group_warnings, *(_diagnose(model) or offset_warnings(repairs.partner))],
        groups=groups,
    )
    return without_near_misses(matching, sharp_pairs, sharp_model, sample=judged.sample, rivals=rivals)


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

"""Agreement weights: how far to trust each pair, judged against deliberately shuffled pairs."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from hippa.align.calibration import calibrate
from hippa.align.centred import CentredPairs, Sample, centre, draw_sample
from hippa.align.repair import OFFSETS, find_partners
from hippa.align.rounds import MIN_PAIRS, Judgement, judge, trust_in
from hippa.errors import InputError, check_integer

Tell = Callable[[str], None]
# Above these quantiles of the right pairs' scores a repair is plausible, ends its search, and joins the fit.
REPAIR_QUANTILES = (0.001, 0.2, 0.5)
# In float32, a residual below this share of the targets' size is too near rounding to choose a ridge by.
NEARLY_EXACT = 1e-2


@dataclass(frozen=True)
class Weighing:
    """For each pair: its `probability` of being mismatched, its score, and a `partner` row or -1.

    The fit should pair source row i with target row `fit_targets[i]`, at weight `fit_weights[i]`.
    """

    pairs: CentredPairs
    judgement: Judgement
    probability: np.ndarray
    scores: np.ndarray
    partner: np.ndarray
    fit_targets: np.ndarray
    fit_weights: np.ndarray
    warnings: list[str]

    @property
    def flagged(self) -> np.ndarray:
        return self.probability > 0.5

    @property
    def share(self) -> float:
        return float(self.probability.mean())


def agreement(
    source: np.ndarray,
    target: np.ndarray,
    rng: np.random.Generator,
    max_rounds: int = 15,
    refit_on_repairs: bool = True,
    sample_weight: np.ndarray | None = None,
    tell: Tell = lambda stage: None,
) -> Weighing:
    """The arrays are finite, and may be memory-mapped: only a sample of them is ever held at once."""
    weights = np.ones(len(source)) if sample_weight is None else sample_weight
    max_rounds = check_integer("max_rounds", max_rounds)
    pairs, sample, judgement = _judge_sample(source, target, weights, rng, max_rounds, tell)
    left_out = True
    if len(source) >= MIN_PAIRS and (doubt := _doubt(judgement)) > 0.5:
        shifted = _judge_shifted(pairs, weights, rng, max_rounds, tell)
        if shifted is not None and _doubt(shifted[1]) < doubt - 0.1:
            (pairs, judgement), left_out = shifted, False

    scores, norms = np.empty(len(pairs)), np.empty(len(pairs))
    unseen = np.ones(len(pairs), bool)
    if left_out:
        scores[sample.rows], norms[sample.rows] = (
            judgement.scores[sample.places],
            judgement.residual_norms[sample.places],
        )
        unseen[sample.rows] = False
    for rows in pairs.chunks(np.flatnonzero(unseen)):
        tell(f"scoring pair {rows[0]:,} of {len(pairs):,}")
        scores[rows], norms[rows] = (
            part.numpy() for part in judgement.scorer.score(pairs.source.take(rows), pairs.target.take(rows))
        )
    if not left_out:  # The moved pairs may all be right, and then tell nothing of how a mismatch scores.
        both = np.concatenate([judgement.scores, scores[sample.distinct]])
        judgement = replace(judgement, calibration=calibrate(both, judgement.shuffled))
    probability = judgement.probability(scores, norms)
    partner, fit_targets, fit_weights = np.full(len(pairs), -1), np.arange(len(pairs)), trust_in(probability)
    flagged = np.flatnonzero(probability > 0.5)
    if len(flagged) > 1 and judgement.calibration.share:
        tell(f"seeking partners for {len(flagged):,} flagged pairs")
        right = judgement.scores[judgement.own_probability <= 0.5]
        plausible, settled, sure = np.quantile(right, REPAIR_QUANTILES) if len(right) else [np.inf] * 3
        least = min(plausible, np.quantile(judgement.shuffled, 0.99))
        partner[flagged], partner_scores = find_partners(pairs, judgement.scorer, flagged, least, settled)
        if refit_on_repairs or not left_out:
            repaired = flagged[partner_scores > (sure if left_out else plausible)]
            fit_targets[repaired], fit_weights[repaired] = partner[repaired], 1
    warnings = _warnings(judgement, partner)
    if judgement.related is False and judgement.fit.y.any():
        probability = np.ones(len(pairs))
    return Weighing(
        pairs, judgement, probability, scores, partner, fit_targets, fit_weights * weights, warnings
    )


def _judge_sample(
    source: np.ndarray,
    target: np.ndarray,
    weights: np.ndarray,
    rng: np.random.Generator,
    max_rounds: int,
    tell: Tell,
) -> tuple[CentredPairs, Sample, Judgement]:
    sample = draw_sample(source, target, weights, rng)
    if len(sample.distinct) < 2:
        raise InputError("There is only 1 sample: one distinct pair with any weight. Give more pairs.")

    def judged(pairs: CentredPairs) -> tuple[CentredPairs, Sample, Judgement]:
        x, y = pairs.source.take(sample.distinct), pairs.target.take(sample.distinct)
        return pairs, sample, judge(x, y, torch.from_numpy(sample.weights).to(x), max_rounds, tell)

    pairs, _, judgement = found = judged(centre(source, target, sample.distinct))
    nearly_exact = judgement.typical_residual < NEARLY_EXACT * float(judgement.fit.y.norm(dim=1).median())
    return judged(pairs.in_float64()) if nearly_exact and pairs.source.dtype is np.float32 else found


def _doubt(judgement: Judgement) -> float:
    return (
        float(judgement.own_probability.mean())
        if judgement.related and not judgement.is_inconclusive
        else 1.0
    )


def _judge_shifted(
    pairs: CentredPairs, weights: np.ndarray, rng: np.random.Generator, max_rounds: int, tell: Tell
) -> tuple[CentredPairs, Judgement] | None:
    """Judge anew with the targets moved by a row or two, if that raises their covariance with the sources."""
    reach = max(OFFSETS)
    rows = np.arange(reach, len(pairs) - reach)[:: max(len(pairs) // 4000, 1)]

    def directions(block: Tensor) -> Tensor:
        block = torch.nn.functional.normalize(block, eps=1e-100 if block.dtype == torch.float64 else 1e-12)
        return block - block.mean(0)

    x = directions(pairs.source.take(rows))
    offset = max((0, *OFFSETS), key=lambda k: float((x.T @ directions(pairs.target.take(rows + k))).norm()))
    kept = slice(reach, len(pairs) - reach)
    if offset == 0 or np.count_nonzero(weights[kept]) < MIN_PAIRS:
        return None
    source, target = pairs.source.array, pairs.target.array
    moved = target[kept.start + offset : kept.stop + offset]
    found, _, judgement = _judge_sample(source[kept], moved, weights[kept], rng, max_rounds, tell)
    return found.over(source, target), judgement


def _warnings(judgement: Judgement, partner: np.ndarray) -> list[str]:
    if not judgement.fit.y.any():
        return ["The target is constant, so the map is too, and the pairs cannot be judged."]
    if judgement.related is None:
        return [
            "There are too few distinct pairs to judge them by agreement. Only gross outliers are flagged."
        ]
    if not judgement.related:
        return [
            "The two sides seem unrelated: "
            "the pairs agree no better than shuffled ones, so this map is of no "
            "use. Check that both files list the same items in the same order, or join them by an id column."
        ]
    if judgement.is_inconclusive:
        return [
            "The two sides agree so weakly that wrong pairs cannot be told from right ones. "
            "Many may be wrong."
        ]
    warnings = []
    for offset in OFFSETS:
        rows = np.flatnonzero((partner >= 0) & (partner == np.arange(len(partner)) + offset))
        # A slip moves a whole run of rows. Chance does not.
        run = rows[:-1][np.diff(rows) == 1]
        if len(run) >= max(10, 0.1 * np.count_nonzero(partner >= 0)):
            warnings.append(
                f"The files are off by {'a row' if abs(offset) == 1 else f'{abs(offset)} rows'}: "
                "from about row "
                f"{run[0]} to {run[-1] + 1} (counting from 0), source row i belongs with target row "
                f"i{offset:+d}. "
                "Look for a header or a dropped line."
            )
    return warnings

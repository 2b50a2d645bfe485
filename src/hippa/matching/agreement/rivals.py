"""How a pair compares with its rivals: other targets near its source, and other sources near its target.

A near miss agrees far better than a shuffled pair does, so no test against shuffles finds it. But its rivals
agree about as well, which those of a right pair seldom do.

References
----------
Artetxe and Schwenk (2019). Margin-based parallel corpus mining with multilingual sentence embeddings.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hippa.matching.centred import CentredPairs, Sample
from hippa.matching.neighbours import SAME_COSINE, distance_ratios, exactly_nearest, margins, nearest_among
from hippa.matching.ridge_fit import RidgeFit
from hippa.matching.scorer import Scorer, as_directions
from hippa.utils.blocks import row_blocks

RIVALS = 4  # On each side, as in the reference.
EXTRA_NEIGHBOURS = 4  # The pair itself and its copies are among the nearest, and are no rivals.
# Rivals come from a sample that keeps the search within this many multiplications, which take seconds.
MAX_WORK = 4e10
MIN_GALLERY = 256  # With fewer, a row's nearest are no look-alikes.


class _Comparison(NamedTuple):
    """For each pair: its ratio, and the gallery's targets and predictions that were nearest to it."""

    ratios: Tensor
    near_targets: Tensor
    near_predictions: Tensor


class Rivals:
    """The rows that a model was fitted on, as rivals to any pair.

    `sample` says where those rows are among the pairs. They are then judged as if they had been left out.
    Only the rows in `compared` get a ratio, since that of a zero vector, say, would mean nothing.
    With `earlier`, whose map is a similar one, each pair's rivals are chosen among those that it found.
    """

    def __init__(
        self,
        pairs: CentredPairs,
        fit: RidgeFit,
        scorer: Scorer,
        sample: Sample | None,
        *,
        compared: np.ndarray,
        earlier: "Rivals | None" = None,
    ) -> None:
        self.compared = compared
        self._pairs = pairs
        self._scorer = scorer
        self._earlier = earlier._comparison if earlier else None
        self._left_out = as_directions(self._scorer.whitened(fit.left_out_predictions))
        self._places = np.full(len(pairs), -1)
        if sample is not None:
            self._places[sample.rows] = sample.places
        size = max(int(MAX_WORK / len(pairs) / fit.y.shape[1]), MIN_GALLERY)
        self._predictions = self._left_out[:size]
        self._targets = as_directions(self._scorer.whitened(fit.y[:size]))

    @cached_property
    def ratios(self) -> np.ndarray:
        """Each pair's distance over that of its rivals, or 1 if not compared. Above 1, they fit better."""
        ratios = np.ones(len(self._pairs))
        ratios[self.compared] = self._comparison.ratios.numpy()
        return ratios

    def suspicion(self, probability: np.ndarray) -> np.ndarray:
        """Each pair's mismatch probability, plus a term from 0 to 1 that passes 0.5 if rivals fit better."""
        return probability + self.ratios / (1 + self.ratios)

    def partner_scores(self, partner: np.ndarray) -> np.ndarray:
        """The margin of each named partner over its best rivals. NaN where none is named."""
        rows = np.flatnonzero(partner >= 0)
        scores = np.full(len(partner), np.nan)
        scores[rows] = margins(self._compare(rows, partner[rows], count=1).ratios).numpy()
        return scores

    @cached_property
    def _comparison(self) -> _Comparison:
        return self._compare(self.compared, self.compared, count=RIVALS, earlier=self._earlier)

    def _compare(
        self, rows: np.ndarray, target_rows: np.ndarray, count: int, earlier: _Comparison | None = None
    ) -> _Comparison:
        nearest = min(count + EXTRA_NEIGHBOURS, len(self._targets))
        ratios = torch.empty(len(rows), dtype=torch.float64)
        near_targets, near_predictions = torch.empty((2, len(rows), nearest), dtype=torch.int32)
        for block in row_blocks(len(rows), self._targets.shape[1]):
            predictions = self._predicted(rows[block])
            targets = self._pairs.target.take(target_rows[block]) - self._scorer.y_mean
            targets = as_directions(self._scorer.whitened(targets))
            if earlier is None:
                other_targets = exactly_nearest(predictions, self._targets, nearest)
                other_sources = exactly_nearest(targets, self._predictions, nearest)
            else:
                other_targets = nearest_among(predictions, self._targets, earlier.near_targets[block])
                other_sources = nearest_among(targets, self._predictions, earlier.near_predictions[block])
            near_targets[block], near_predictions[block] = other_targets.rows, other_sources.rows
            cosines = torch.linalg.vecdot(predictions, targets)
            rival_cosines = [
                _mean_cosines(side.cosines, cosines, count) for side in (other_targets, other_sources)
            ]
            ratios[block] = distance_ratios(cosines, (rival_cosines[0] + rival_cosines[1]) / 2)
        return _Comparison(ratios, near_targets, near_predictions)

    def _predicted(self, rows: np.ndarray) -> Tensor:
        places = self._places[rows]
        predictions = self._left_out[places]
        if (is_unseen := places < 0).any():
            sources = self._pairs.source.take(rows[is_unseen])
            predictions[is_unseen] = as_directions(self._scorer.predictions(sources))
        return predictions


def _mean_cosines(cosines: Tensor, partner_cosines: Tensor, count: int) -> Tensor:
    """The mean cosine of each query's nearest rows, less the copies of its partner."""
    is_rival = (cosines - partner_cosines[:, None]).abs() > SAME_COSINE
    is_rival &= is_rival.cumsum(1) <= count
    return (cosines * is_rival).sum(1) / is_rival.sum(1).clamp_min(1)

"""How a pair compares with its rivals: other targets near its source, and other sources near its target.

A near miss agrees far better than a shuffled pair does, so no test against shuffles finds it. But its rivals
agree about as well, which those of a right pair seldom do. This follows the margin that Artetxe and Schwenk
(2019) use to mine parallel sentences.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from hippa.align.centred import CentredPairs, Sample
from hippa.align.mismatch_model import MismatchModel
from hippa.align.scorer import FREEDOM

# A pair's suspicion is judged against so many rivals on each side. So many more are fetched, since the pair
# itself and its copies are among the nearest.
RIVALS, SPARE = 4, 4
# Cosines this near to a pair's own are those of a copy.
SAME_COSINE = 1e-5
# Rivals come from a sample that keeps the search within so many multiplications, but of at least so many
# rows.
MAX_WORK, MIN_GALLERY = 4e10, 256
# So many cosines are held at once.
BLOCK_SIZE = 4_000_000


class Rivals:
    """The rows that a model was fitted on, as rivals to any pair.

    Parameters
    ----------
    pairs : CentredPairs
    model : MismatchModel
    sample : Sample, optional
        Where the model's rows are among the pairs. Those are then judged as if they had been left out.
    """

    def __init__(self, pairs: CentredPairs, model: MismatchModel, sample: Sample | None) -> None:
        self._pairs, self._scorer, fit = pairs, model.scorer, model.fit
        self._left_out = as_directions(self._scorer.whitened(fit.y - fit.left_out_residuals))
        self._places = np.full(len(pairs), -1)
        if sample is not None:
            self._places[sample.rows] = sample.places
        size = max(int(MAX_WORK / len(pairs) / fit.y.shape[1]), MIN_GALLERY)
        self._predictions, self._targets = (
            self._left_out[:size],
            as_directions(self._scorer.whitened(fit.y[:size])),
        )

    def ratios(self, rows: np.ndarray, target_rows: np.ndarray, rivals: int) -> np.ndarray:
        """Each pair's cosine distance over the mean one of its nearest rivals. Above 1, they fit better."""
        ratios, size = np.empty(len(rows)), max(BLOCK_SIZE // max(self._targets.shape), 1)
        for start in range(0, len(rows), size):
            block = slice(start, start + size)
            predictions = self._predicted(rows[block])
            targets = self._pairs.target.take(target_rows[block]) - self._scorer.y_mean
            targets = as_directions(self._scorer.whitened(targets))
            own = torch.linalg.vecdot(predictions, targets)
            sides = [
                _nearest(predictions, self._targets, own, rivals),
                _nearest(targets, self._predictions, own, rivals),
            ]
            ratios[block] = (
                (1 - own).clamp_min(0) / (1 - torch.stack(sides).mean(0)).clamp_min(SAME_COSINE)
            ).numpy()
        return ratios

    def _predicted(self, rows: np.ndarray) -> Tensor:
        places = self._places[rows]
        predictions, is_unseen = self._left_out[places], places < 0
        if is_unseen.any():
            predictions[is_unseen] = as_directions(
                self._scorer.predictions(self._pairs.source.take(rows[is_unseen]))
            )
        return predictions


def suspicion(rivals: Rivals, probability: np.ndarray) -> np.ndarray:
    """A pair's mismatch probability, plus a term from 0 to 1 that passes 0.5 where its rivals fit better."""
    rows = np.arange(len(probability))
    ratios = rivals.ratios(rows, rows, RIVALS)
    return probability + ratios / (1 + ratios)


def partner_scores(rivals: Rivals, partner: np.ndarray) -> np.ndarray:
    """How much nearer each named partner is than its best rivals, from -1 to 1. NaN where none is named."""
    rows, scores = np.flatnonzero(partner >= 0), np.full(len(partner), np.nan)
    scores[rows] = (1 - rivals.ratios(rows, partner[rows], rivals=1)).clip(-1)
    return scores


def as_directions(whitened: Tensor) -> Tensor:
    """Unit rows. A constant coordinate lets a cosine see distances too, where the target has few columns."""
    return normalize(pad(whitened, (0, 1), value=FREEDOM**0.5)).float()


def _nearest(queries: Tensor, gallery: Tensor, own: Tensor, count: int) -> Tensor:
    """The mean cosine of each query's nearest rows, less the copies of its own partner."""
    cosines = (queries @ gallery.T).topk(min(count + SPARE, len(gallery))).values
    is_rival = (cosines - own[:, None]).abs() > SAME_COSINE
    is_rival &= is_rival.cumsum(1) <= count
    return (cosines * is_rival).sum(1) / is_rival.sum(1).clamp_min(1)

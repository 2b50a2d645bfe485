"""A sharper view of the pairs, for telling a row's own target from its look-alikes.

An affine map is enough to see that a pair is shuffled. Between narrow sources it is often too blunt to pick
the one right target, so a few kernel features are added.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from hippa.align.centred import CentredPairs, Side
from hippa.align.landmarks import WhitenedFeatures, choose_features, trusted_sources
from hippa.align.mismatch_model import MismatchModel, refit_on

# Sources are widened to so many columns, if that adds at least so many. Wider ones gain little for the cost.
SHARP_COLUMNS, MIN_ADDED = 384, 64
# Each added column needs so many trusted pairs.
ROWS_PER_LANDMARK = 4
# The sharper model is used if its typical left-out residual is below this share of the affine one's.
WORTHWHILE = 0.95


@dataclass(frozen=True)
class LiftedSide(Side):
    """A side whose rows are read as kernel features."""

    features: WhitenedFeatures

    def take(self, rows: np.ndarray) -> Tensor:
        return self.lift(super().take(rows))

    def lift(self, centred: Tensor) -> Tensor:
        """The features of rows that are already centred."""
        return torch.from_numpy(self.features(centred.numpy())).to(centred)


def added_landmarks(rows: int, columns: int) -> int:
    """How many kernel features to add to such sources. It may be none."""
    count = min(SHARP_COLUMNS - columns, rows // ROWS_PER_LANDMARK)
    return count if count >= MIN_ADDED else 0


def sharpened(pairs: CentredPairs, model: MismatchModel) -> tuple[CentredPairs, MismatchModel]:
    """The pairs with kernel features and a model of those, or else the same two."""
    sources, fit = trusted_sources(model), model.fit
    added = added_landmarks(*sources.shape)
    if not (added and model.related):
        return pairs, model
    lifted = LiftedSide(**vars(pairs.source), features=WhitenedFeatures(choose_features(sources, added)))
    sharper = refit_on(model, lifted.lift(fit.x + fit.x_mean))
    if sharper.typical_residual < WORTHWHILE * model.typical_residual:
        return replace(pairs, source=lifted), sharper
    return pairs, model

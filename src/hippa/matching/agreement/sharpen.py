"""A sharper view of the pairs, for telling a row's own target from its look-alikes.

An affine map is enough to see that a pair is shuffled. Between narrow sources it is often too blunt to pick
the one right target, so a few kernel features are added.
"""

from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from hippa.matching.centred import CentredPairs, Side
from hippa.matching.landmarks import WhitenedFeatures, sharpening_features
from hippa.matching.mismatch_model import MismatchModel, refit_on

# The sharper model is used if its typical left-out residual is below this share of the affine one's.
MAX_RESIDUAL_SHARE = 0.95


@dataclass(frozen=True)
class _LiftedSide(Side):
    """A side whose rows are read as kernel features."""

    features: WhitenedFeatures

    def take(self, rows: np.ndarray) -> Tensor:
        return self.features(super().take(rows))


def sharpened(pairs: CentredPairs, model: MismatchModel) -> tuple[CentredPairs, MismatchModel]:
    """The pairs with kernel features and a model of those, or else the same two."""
    sources, _ = model.trusted_pairs()
    if not model.related or (features := sharpening_features(sources)) is None:
        return pairs, model
    sharper = refit_on(model, features(model.fit.x + model.fit.x_mean))
    if sharper.typical_residual < MAX_RESIDUAL_SHARE * model.typical_residual:
        return replace(pairs, source=_LiftedSide(**vars(pairs.source), features=features)), sharper
    return pairs, model

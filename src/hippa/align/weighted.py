"""The distillation problem under a matching's weights, streamed from arrays of any size."""

from collections.abc import Iterable, Iterator
from copy import copy
from typing import Self

import numpy as np
import torch
from torch import Tensor

from hippa.align.matching import Matching
from hippa.align.mismatch_model import FLAG_THRESHOLD
from hippa.errors import InputError
from hippa.losses import RadialLoss
from hippa.maps import AffineMap
from hippa.problems.base import Point
from hippa.problems.distillation import Block, Distillation, require_loss

# The loss's scale comes from this multiple of the trusted residuals, so that it spares the right pairs.
SCALE_MARGIN = 3.0
# Retrieval gains from less shrinkage than minimizes the squared error, and R^2 hardly suffers.
RIDGE_SHARE = 0.5
# Pairs with more numbers than this are read again on each pass.
MAX_CACHED_NUMBERS = 30_000_000
# The variable's units come from so many pairs, of those with this share of the largest weight.
REFERENCE_ROWS, REFERENCE_WEIGHT = 1000, 1e-3


def scale_sample(matching: Matching) -> Tensor:
    """The residual norms from which a loss's scale is chosen, once the wrong pairs are known."""
    model = matching.model
    is_trusted = model.own_probability <= max(model.own_probability.min(), FLAG_THRESHOLD)
    norms = torch.from_numpy(model.residual_norms[is_trusted])
    return SCALE_MARGIN * norms.clamp_min(model.typical_residual / SCALE_MARGIN)


def require_radial(loss: RadialLoss) -> None:
    """Refuse a loss that depends on a residual's direction, which a row's weight cannot express."""
    if not require_loss(loss).isotropic:
        raise InputError("Agreement weights need a radial loss. Use loss=huber or loss=sqc.")


class WeightedDistillation:
    """The weighted mean of loss(W z + b - t) over a matching's pairs, plus ridge ||W||^2 / 2.

    Parameters
    ----------
    matching : Matching
    loss : RadialLoss
    intercept : bool
    ridge : float, optional
        By default it follows from the penalty that cross-validation chose for the matching.

    Attributes
    ----------
    reference : Distillation
        The same problem on a few trusted pairs. It fixes the variable's units, and a pass over it is short.
    """

    def __init__(
        self, matching: Matching, loss: RadialLoss, intercept: bool = True, ridge: float | None = None
    ) -> None:
        require_radial(loss)
        self._matching, fit = matching, matching.model.fit
        self._pairs = matching.pairs if intercept else matching.pairs.uncentred()
        self._rows = np.flatnonzero(matching.fit_weights)
        self._total_weight = float(matching.fit_weights.sum())
        if ridge is None:
            typical_weight = loss.weight(torch.tensor(matching.model.typical_residual, dtype=torch.float64))
            ridge = RIDGE_SHARE * fit.penalty * float(typical_weight) / self._total_weight
        trusted = (fit.weights >= REFERENCE_WEIGHT * fit.weights.max()).nonzero()[:REFERENCE_ROWS, 0]
        self.reference = Distillation(
            fit.x[trusted] + fit.x_mean, fit.y[trusted] + fit.y_mean, loss, intercept, ridge
        )
        is_small = len(self._rows) * (fit.x.shape[1] + fit.y.shape[1]) <= MAX_CACHED_NUMBERS
        self._cached = list(self._stream()) if is_small else None

    def __len__(self) -> int:
        return len(self._rows)

    def evaluate(self, x: Tensor) -> Point:
        """One pass over all the pairs that have any weight."""
        return self.reference.evaluate_blocks(x, self._blocks, self._total_weight)

    def start(self) -> Tensor:
        """The variable of the map by which the pairs were judged."""
        fit = self._matching.model.fit
        return self.reference.pack(fit.weight, fit.bias)

    def to_map(self, x: Tensor) -> AffineMap:
        """The map that the variable stands for, in float64, in which a large offset keeps its digits."""
        weight, bias = (part.double().numpy() for part in self.reference.unpack(x))
        return self._pairs.uncentred_map(weight, bias)

    def on_rows(self, rows: Tensor) -> Self:
        """An estimate of the objective from these of its pairs, in the same variable."""
        part = copy(self)
        part._rows, part._cached = self._rows[rows.numpy()], None
        part._total_weight = self._total_weight * len(rows) / len(self)
        return part

    def _blocks(self) -> Iterable[Block]:
        return self._stream() if self._cached is None else self._cached

    def _stream(self) -> Iterator[Block]:
        for source, target, weights in self._matching.weighted_blocks(self._rows, self._pairs):
            yield *self.reference.design(source, target), weights

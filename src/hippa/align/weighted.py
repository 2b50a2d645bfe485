"""The distillation problem under agreement weights, streamed from arrays of any size."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from hippa.align.adapter import Adapter
from hippa.align.agreement import Weighing
from hippa.errors import InputError
from hippa.losses import Huber, RadialLoss
from hippa.losses.constants import Constants, unproved
from hippa.problems.base import Point
from hippa.problems.distillation import Block, Distillation, require_loss
from hippa.solvers.minimize import minimize

# The loss's scale comes from this multiple of the trusted residuals, so that it spares the right pairs.
SCALE_MARGIN = 3.0
# Retrieval gains from less shrinkage than minimizes the squared error, and R^2 hardly suffers.
RIDGE_SHARE = 0.5
MAX_CACHED_NUMBERS = 30_000_000
REFERENCE_ROWS = 1000


def scale_sample(weighing: Weighing) -> Tensor:
    judgement = weighing.judgement
    norms = judgement.residual_norms[
        judgement.own_probability <= np.maximum(judgement.own_probability.min(), 0.5)
    ]
    return SCALE_MARGIN * torch.from_numpy(norms).clamp_min(judgement.typical_residual / SCALE_MARGIN)


class WeightedDistillation(Distillation):
    """The base class holds only a few trusted pairs, which fix the variable's units."""

    def __init__(
        self, weighing: Weighing, loss: RadialLoss, intercept: bool = True, ridge: float | None = None
    ) -> None:
        if not require_loss(loss).isotropic:
            raise InputError("Agreement weights need a radial loss. Use loss=huber or loss=sqc.")
        self._weighing, fit = weighing, weighing.judgement.fit
        self._pairs = weighing.pairs if intercept else weighing.pairs.uncentred()
        self._used = np.flatnonzero(weighing.fit_weights)
        total = float(weighing.fit_weights.sum())
        if ridge is None:
            typical_weight = float(
                loss.weight(torch.tensor(weighing.judgement.typical_residual, dtype=torch.float64))
            )
            ridge = RIDGE_SHARE * fit.penalty * typical_weight / total
        trusted = (fit.weights >= fit.weights.max() / 1e3).nonzero()[:REFERENCE_ROWS, 0]
        super().__init__(fit.x[trusted] + fit.x_mean, fit.y[trusted] + fit.y_mean, loss, intercept, ridge)
        self._rows = total
        small = len(self._used) * (fit.x.shape[1] + fit.y.shape[1]) <= MAX_CACHED_NUMBERS
        self._cached = list(self._stream()) if small else None

    def evaluate(self, x: Tensor) -> Point:
        # What the base class would certify is a problem with no weights.
        return replace(super().evaluate(x), certificates=None, in_float64=None)

    def miniature(self) -> Distillation:
        """A problem of the same kind and variable, on which a pass is short."""
        return Distillation(self.source, self.target, self.loss)

    def start(self) -> Tensor:
        """The map by which the pairs were judged."""
        fit = self._weighing.judgement.fit
        return super().pack(fit.weight, fit.y_mean - fit.weight @ fit.x_mean)

    def unpack(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """In float64, in which a large offset keeps its digits."""
        return self._uncentred(*(part.double() for part in super().unpack(x)))

    def _uncentred(self, weight: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
        source, target = (
            torch.from_numpy(side.centre).double() for side in (self._pairs.source, self._pairs.target)
        )
        return weight, bias + target - weight @ source

    def anneal(self, x: Tensor) -> bool:
        """The weights have already set the scale by the right pairs' noise."""
        return False

    def stages_left(self) -> int:
        return 0

    def constants(self, start: Tensor | None = None) -> Constants:
        return unproved("The paper's problem has no weights on the pairs.")

    def orthogonal_map(self) -> tuple[Tensor, Tensor]:
        """Weighted Procrustes: orthonormal columns, or rows if the target is the narrower side."""
        moments = torch.zeros(self.target.shape[1] + 1, self.source.shape[1], dtype=torch.float64)
        for source, target, weights in self._blocks():
            assert weights is not None
            moments += (
                torch.cat([target, torch.ones_like(target[:, :1])], 1).T
                @ (source * weights[:, None])
                / self._rows
            )
        source_mean, target_mean = moments[-1, :-1], moments[:-1, -1] / self._unit
        left, _, right = torch.linalg.svd(
            moments[:-1, :-1] - torch.outer(target_mean, source_mean), full_matrices=False
        )
        weight = left @ right
        # The blocks' own centre may be in float32, and the map must stay orthogonal in float64.
        source_mean, target_mean = source_mean + self._source_mean, target_mean + self._target_mean
        return self._uncentred(weight, target_mean - weight @ source_mean)

    def _blocks(self) -> Iterable[Block]:
        return self._stream() if self._cached is None else self._cached

    def _stream(self) -> Iterator[Block]:
        for rows in self._pairs.chunks(self._used):
            source, target = (
                self._pairs.source.take(rows),
                self._pairs.target.take(self._weighing.fit_targets[rows]),
            )
            yield *self._design(source, target), torch.from_numpy(self._weighing.fit_weights[rows]).to(source)


def robust_map(weighing: Weighing, orthogonal: bool) -> tuple[Tensor, Tensor]:
    """The weight and bias that conf/align.yaml gives, without the platform. A test holds the two equal."""
    problem = WeightedDistillation(weighing, Huber.calibrated(scale_sample(weighing), quantile=0.5))
    if orthogonal:
        return problem.orthogonal_map()
    return problem.unpack(minimize(problem, problem.start(), max_steps=1).x)


def adapter_of(weighing: Weighing, weight: Tensor, bias: Tensor, orthogonal: bool) -> Adapter:
    details = {"mismatch_probability": weighing.probability, "partner": weighing.partner}
    return Adapter(weight.numpy(), bias.numpy(), details | {"orthogonal": np.array(orthogonal)})

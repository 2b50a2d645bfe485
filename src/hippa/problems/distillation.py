"""The paper's feature-alignment objective, with an optional intercept and ridge term."""

from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import repeat
from typing import Any, Self

import torch
from torch import Tensor

from hippa.errors import InputError, check_range
from hippa.losses import MSE, SQC, RadialLoss
from hippa.losses.constants import Constants, unproved
from hippa.problems.affine import AffineProblem
from hippa.problems.base import Point, Sampler, Stages
from hippa.problems.capped_certificates import CappedCertificates
from hippa.problems.quadratic import quadratic_step
from hippa.problems.ridge import cross_validated_ridge
from hippa.problems.sampling import RowSamples

# A block's residuals stay in the cache between the two matrix products.
BLOCK_ROWS = 2560
# Source rows, target rows, and their weights if they have any.
Block = tuple[Tensor, Tensor, Tensor | None]
# From the rows' weights under the loss to the ridge that suits them.
RidgeRule = Callable[[Tensor], float]


def require_loss(loss: object) -> RadialLoss:
    """The loss, if it is one of ours and takes each row as one residual."""
    if not isinstance(loss, RadialLoss):
        raise InputError(f"This problem needs one of hippa.losses, as in loss=sqc; got {loss!r}.")
    if loss.dim not in (-1, 1, (-1,), (1,)):
        raise InputError(
            f"A problem's rows are its pairs, so its loss cannot have dim={loss.dim}. Remove dim."
        )
    return loss


class Distillation(AffineProblem):
    """h = mean loss(W z + b - t) + ridge ||W||^2 / 2. `ridge=None` cross-validates it.

    References
    ----------
    The paper's Example 8.
    """

    is_plain_mean = True

    def __init_subclass__(cls) -> None:
        cls.is_plain_mean = vars(cls).get("is_plain_mean", False)  # A subclass may have another objective.

    def __init__(
        self,
        source: Any,
        target: Any,
        loss: RadialLoss,
        intercept: bool = False,
        ridge: float | RidgeRule | None = 0.0,
    ) -> None:
        super().__init__(source, target, intercept)
        self.loss = require_loss(loss)
        self._given_ridge = ridge if ridge is None or callable(ridge) else check_range("ridge", ridge)
        self.choose_ridge(self._target_norms)

    def objective(self, residuals: Tensor) -> Tensor:
        return self.loss.each(residuals).double().mean()

    def evaluate(self, x: Tensor) -> Point:
        if not self.loss.isotropic:
            return self._with_ridge(super().evaluate(x))
        point = self.evaluate_blocks(x, self._blocks, total=len(self.source))
        certificates = None
        if type(self.loss) is SQC:  # The exact type, since a subclass may have another profile.
            certificates = CappedCertificates(self.source, self.target, self.loss, self._ridges, x)
        return replace(point, certificates=certificates, in_float64=partial(self._evaluate_in_float64, x))

    def constants(self, start: Tensor | None = None) -> Constants:
        if self.ridge:
            return unproved("The paper's problem has no ridge term.")
        return self._through_source(
            self.loss.constants(), len(self.source), example=8, papers_loss=type(self.loss) is SQC
        )

    def resolved(self) -> dict[str, Any]:
        return {**super().resolved(), "ridge": self.ridge}

    def residual_norms(self, x: Tensor) -> Tensor:
        """The norm of each row's residual."""
        return self.scale_sample(self.residuals(x))

    def choose_ridge(self, residual_norms: Tensor) -> None:
        """Unless the ridge was given, set the one that suits the loss's weights at these residuals."""
        ridge = self._given_ridge
        if callable(ridge):
            ridge = float(ridge(self._weights(residual_norms)))
        elif ridge is None:
            features = self.source[:, : self._width]
            ridge = cross_validated_ridge(
                features, self.target, self._weights(residual_norms), self.intercept
            )
        self.ridge = ridge
        self._ridges = self.source.new_zeros(self.source.shape[1], dtype=torch.float64)
        self._ridges[: self._width] = ridge

    def anneal(self, x: Tensor) -> bool:
        """Let the loss change its scale. A ridge that suited the old weights would swamp the new."""
        norms = self.residual_norms(x)
        if changed := self.loss.anneal(norms):
            self.choose_ridge(norms)
        return changed

    def stages_left(self) -> int:
        """How many more solves an annealed loss may ask for."""
        return self.loss.stages_left

    def stages(self) -> Stages:
        return Stages(self.anneal, self.stages_left)

    def sampler(self) -> Sampler:
        return Sampler(len(self.source), self.on_rows)

    def on_rows(self, rows: Tensor) -> Self:
        """The same objective as a mean over these rows alone, in the same variable."""
        part = copy(self)
        part.source, part.target = self.source[rows], self.target[rows]
        return part

    def row_samples(self) -> RowSamples | None:
        """For a solver that begins on a few rows. A subclass may weigh its rows, and so has none."""
        return RowSamples(self) if self.is_plain_mean and self.loss.isotropic else None

    def _blocks(self) -> Iterable[Block]:
        return zip(self.source.split(BLOCK_ROWS), self.target.split(BLOCK_ROWS), repeat(None))

    def evaluate_blocks(self, x: Tensor, blocks: Callable[[], Iterable[Block]], total: float) -> Point:
        """The objective under a radial loss, over any blocks of rows that `design` has prepared.

        `blocks` gives them anew for each pass. `total` is their number of rows, or the sum of their weights.
        """
        self._require_variable(x)
        transposed = x.T.contiguous()  # Both products are faster in this layout.
        gradient = torch.zeros_like(transposed)
        norms, weights, trusts = [], [], []
        for source, target, trust in blocks():
            residual = torch.mm(source, transposed).sub_(target)
            norms.append(torch.linalg.vector_norm(residual, dim=1))
            weights.append(self._weights(norms[-1]))
            if trust is not None:
                weights[-1] = weights[-1] * trust
                trusts.append(trust)
            gradient.addmm_(source.T, residual.mul_(weights[-1][:, None]), alpha=1 / total)
        gradient = gradient.T.contiguous()
        all_norms = torch.cat(norms)
        losses = self.loss.profile(all_norms.double())
        value = float(losses @ torch.cat(trusts).double() / total if trusts else losses.mean())
        curvature = partial(self._curvature, blocks, weights, total)

        def exact_step(p: float, beta: float) -> Tensor:
            return x + quadratic_step(gradient, curvature(), p, beta)

        point = Point(
            x,
            value,
            gradient,
            curvature=curvature,
            exact_step=exact_step if type(self.loss) is MSE else None,  # A subclass may have another profile.
            precondition=self._whiten,
            residual_norms=all_norms,
        )
        return self._with_ridge(point)

    def _with_ridge(self, point: Point) -> Point:
        if not self.ridge:
            return point
        point.gradient[:, : self._width].add_(point.x[:, : self._width], alpha=self.ridge)
        return replace(point, value=point.value + float((self._ridges * point.x.double().square()).sum()) / 2)

    def _weights(self, norms: Tensor) -> Tensor:
        return self.loss.weight(norms.clamp_min(self._floor))

    def _curvature(
        self, blocks: Callable[[], Iterable[Block]], weights: list[Tensor], total: float
    ) -> Tensor:
        columns = self.source.shape[1]
        gram = self.source.new_zeros((columns, columns), dtype=torch.float64)
        for (source, _, _), block_weights in zip(blocks(), weights, strict=True):
            gram += source.T @ (source * block_weights[:, None])
        gram /= total
        gram.diagonal().add_(self._ridges)
        return gram

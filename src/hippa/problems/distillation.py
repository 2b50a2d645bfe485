"""The paper's feature-alignment objective, with an optional intercept and ridge term."""

from functools import partial

import torch
from torch import Tensor

from hippa.errors import within
from hippa.losses import MSE, SQC, RadialLoss
from hippa.problems.base import Point
from hippa.problems.capped_certificates import CappedCertificates
from hippa.problems.quadratic import quadratic_step
from hippa.problems.ridge import cross_validated_ridge

# A block's residuals stay in the cache between the two matrix products.
BLOCK_ROWS = 2560


class Distillation:
    """h = mean rho(||W z + b - t||) + ridge ||W||^2 / 2, over source rows z and target rows t.

    With an intercept the variable is [W | b'] on centred data, so that large offsets harm neither
    conditioning nor precision. `pack` and `unpack` convert. `ridge=None` chooses it from the data.
    """

    def __init__(
        self,
        source: Tensor,
        target: Tensor,
        loss: RadialLoss,
        intercept: bool = False,
        ridge: float | None = 0.0,
    ) -> None:
        self.loss, self.intercept = loss, intercept
        self._width = source.shape[1]
        if intercept:
            self._source_mean, self._target_mean = source.mean(0), target.mean(0)
            source, target = source - self._source_mean, target - self._target_mean
            # The constant column takes the features' size, so that one step length suits W and b'.
            self._unit = float(source.square().mean().sqrt()) or 1.0
            source = torch.cat([source, source.new_full((len(source), 1), self._unit)], dim=1)
        self.source, self.target = source, target
        self._blocks = list(zip(source.split(BLOCK_ROWS), target.split(BLOCK_ROWS), strict=True))
        target_norms = torch.linalg.vector_norm(target, dim=1)
        precision = torch.finfo(target.dtype)
        # Residuals below this are rounding noise, and their weights must stay finite.
        self._floor = max(precision.eps * float(target_norms.median()), precision.tiny**0.5)
        self._given_ridge = None if ridge is None else within("ridge", ridge)
        self._choose_ridge(target_norms)

    def evaluate(self, x: Tensor) -> Point:
        rows = len(self.source)
        transposed = x.T.contiguous()  # Both products are faster in this layout.
        gradient = torch.zeros_like(transposed)
        norms, weights = [], []
        for source, target in self._blocks:
            residual = torch.mm(source, transposed).sub_(target)
            norms.append(torch.linalg.vector_norm(residual, dim=1))
            weights.append(self._weights(norms[-1]))
            gradient.addmm_(source.T, residual.mul_(weights[-1][:, None]), alpha=1 / rows)
        gradient = gradient.T.contiguous()
        value = float(self.loss.profile(torch.cat(norms).double()).mean())
        if self.ridge:
            penalized = x[:, : self._width]
            value += self.ridge / 2 * float(penalized.double().square().sum())
            gradient[:, : self._width].add_(penalized, alpha=self.ridge)
        curvature = partial(self._curvature, weights)

        def exact_step(p: float, beta: float) -> Tensor:
            return x + quadratic_step(gradient, curvature(), p, beta)

        # Exact types, since a subclass may have another profile.
        certificates = (
            CappedCertificates(self.source, self.target, self.loss, self._ridges, x)
            if type(self.loss) is SQC
            else None
        )
        return Point(
            x, value, gradient, curvature, certificates, exact_step if type(self.loss) is MSE else None
        )

    def anneal(self, x: Tensor) -> bool:
        """Let the loss change its scale. A ridge that suited the old weights would swamp the new."""
        norms = torch.linalg.vector_norm(torch.mm(self.source, x.T).sub_(self.target), dim=1)
        if changed := self.loss.anneal(norms):
            self._choose_ridge(norms)
        return changed

    def pack(self, weight: Tensor, bias: Tensor) -> Tensor:
        """The variable for the map z -> weight z + bias. With no intercept, the bias is dropped."""
        if not self.intercept:
            return weight
        centred_bias = bias + weight @ self._source_mean - self._target_mean
        return torch.cat([weight, centred_bias[:, None] / self._unit], dim=1)

    def unpack(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if not self.intercept:
            return x, x.new_zeros(len(x))
        weight = x[:, :-1]
        return weight, x[:, -1] * self._unit + self._target_mean - weight @ self._source_mean

    def _choose_ridge(self, norms: Tensor) -> None:
        ridge = self._given_ridge
        if ridge is None:
            features = self.source[:, : self._width]
            ridge = cross_validated_ridge(features, self.target, self._weights(norms), self.intercept)
        self.ridge = ridge
        self._ridges = self.source.new_zeros(self.source.shape[1], dtype=torch.float64)
        self._ridges[: self._width] = ridge

    def _weights(self, norms: Tensor) -> Tensor:
        return self.loss.weight(norms.clamp_min(self._floor))

    def _curvature(self, weights: list[Tensor]) -> Tensor:
        columns = self.source.shape[1]
        gram = self.source.new_zeros((columns, columns), dtype=torch.float64)
        for (source, _), block_weights in zip(self._blocks, weights, strict=True):
            gram += source.T @ (source * block_weights[:, None])
        gram /= len(self.source)
        gram.diagonal().add_(self._ridges)
        return gram

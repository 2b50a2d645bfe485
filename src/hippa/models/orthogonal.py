"""`model=orthogonal`."""

from dataclasses import replace
from typing import cast

import torch
from torch import Tensor, nn

from hippa.align.procrustes import nearest_orthogonal
from hippa.errors import InputError
from hippa.maps import AffineMap
from hippa.maps.module import ModuleMap
from hippa.models.base import Model, Setup, Task
from hippa.models.network import module_task


class Orthogonal(Model):
    """A rotation or reflection, and a shift. The solve starts at the least-squares one (Procrustes)."""

    def pose(self, setup: Setup) -> Task:
        setup.problem.require_plain_mean("An orthogonal map")
        if setup.problem.options.get("ridge"):
            raise InputError("An orthogonal map has a fixed norm, so problem.ridge has no effect. Remove it.")
        intercept = setup.problem.options.get("intercept")
        intercept = setup.data.truth is None if intercept is None else intercept
        source, target, weights = setup.training_pairs()
        rotation = Rotation(
            source, target, torch.ones_like(source[:, 0]) if weights is None else weights, intercept
        )
        task = module_task(rotation, setup, source, target, weights)

        def to_map(x: Tensor) -> AffineMap:
            return cast(Rotation, cast(ModuleMap, task.to_map(x)).module).to_map()

        return replace(task, to_map=to_map, resolved={"intercept": intercept})


class Rotation(nn.Module):
    """An orthogonal map as a module: its weight is the orthonormal factor of a free matrix."""

    source_mean: Tensor
    target_mean: Tensor

    def __init__(self, source: Tensor, target: Tensor, weights: Tensor, intercept: bool) -> None:
        super().__init__()
        shares = weights / weights.sum()
        self.register_buffer("source_mean", shares @ source * intercept)
        self.register_buffer("target_mean", shares @ target * intercept)
        source, target = source - self.source_mean, target - self.target_mean
        self.free = nn.Parameter(nearest_orthogonal(target.T @ (source * shares[:, None])))
        self.shift = nn.Parameter(torch.zeros_like(self.target_mean), requires_grad=intercept)
        self._unit = float(source.square().mean().sqrt())  # So that one step length suits both parameters.

    def weight(self) -> Tensor:
        """The factor Q of a QR decomposition, with the signs that make it continuous."""
        is_tall = self.free.shape[0] >= self.free.shape[1]
        basis, triangle = torch.linalg.qr(self.free if is_tall else self.free.T)
        basis = basis * triangle.diagonal().sign()
        return basis if is_tall else basis.T

    def forward(self, source: Tensor) -> Tensor:
        """Map a batch of rows."""
        return (source - self.source_mean) @ self.weight().T + self.target_mean + self._unit * self.shift

    @torch.no_grad()
    def to_map(self) -> AffineMap:
        """The same map in its stored form."""
        bias = self(torch.zeros_like(self.source_mean))
        return AffineMap(self.weight().cpu().numpy(), bias.cpu().numpy())

"""Distillation with any torch module as the map."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy, deepcopy
from typing import Self

import torch
from torch import Tensor, nn
from torch.func import functional_call

from hippa.errors import InputError, summary_of
from hippa.losses import RadialLoss
from hippa.problems.base import Point
from hippa.problems.distillation import require_loss

BLOCK_ROWS = 8192  # Rows whose activations are held at once.
PROBED_ROWS = 4  # Rows on which a module's shapes are checked. Batch norm needs more than one.


class ModuleDistillation:
    """h = (the mean of loss(module(z) - t)) / h0 + ridge ||weights||^2 / 2.

    The variable is the module's trainable parameters, as one flat vector. h0 is the loss of predicting the
    targets' mean, so that one step size suits any loss and any units.

    Parameters
    ----------
    module : torch.nn.Module
    source, target : Tensor
        Their dtype and device are the module's too.
    loss : RadialLoss
    weights : Tensor, optional
        How much each pair counts.
    ridge : float
        On the parameters that have more than one dimension, which leaves out biases.
    repeatable : bool
        Whether random layers, such as dropout, draw the same numbers on each pass. A line search needs that.
    """

    def __init__(
        self,
        module: nn.Module,
        source: Tensor,
        target: Tensor,
        *,
        loss: RadialLoss,
        weights: Tensor | None = None,
        ridge: float = 0.0,
        repeatable: bool = True,
    ) -> None:
        self.module = module.to(source)
        self.source, self.target = source, target
        self.loss = require_loss(loss)
        _require_shapes(self.module, source, target)
        self._parameters = {
            name: weight for name, weight in module.named_parameters() if weight.requires_grad
        }
        if not self._parameters:
            raise InputError("The model has no parameters to train. Give it some that require a gradient.")
        self._weights = torch.ones_like(source[:, 0]) if weights is None else weights / weights.mean()
        self.ridge, self._repeatable = ridge, repeatable
        self._is_penalized = torch.cat(
            [torch.full_like(weight, weight.ndim > 1).flatten() for weight in self._parameters.values()]
        )
        self._baseline = self._loss_of_the_mean()

    def start(self) -> Tensor:
        """The module's own parameters."""
        return torch.cat([weight.detach().flatten() for weight in self._parameters.values()])

    def evaluate(self, x: Tensor) -> Point:
        """The objective and its gradient, by backpropagation."""
        variable = x.detach().requires_grad_()
        value = self.ridge * float((x * self._is_penalized).double().square().sum()) / 2
        gradient = self.ridge * x * self._is_penalized
        blocks = zip(_blocks(self.source), _blocks(self.target), _blocks(self._weights), strict=True)
        total = len(self.source) * self._baseline
        with torch.enable_grad(), self._training():
            for source, target, weights in blocks:
                residuals = functional_call(self.module, self._unflattened(variable), source) - target
                part = (weights * self.loss.each(residuals)).double().sum() / total
                gradient += torch.autograd.grad(part, variable)[0]
                value += float(part.detach())
        return Point(x, value, gradient)

    def objective(self, residuals: Tensor) -> Tensor:
        """h for these residuals, with equal weights and no ridge term."""
        return self.loss.each(residuals).double().mean() / self._baseline

    def on_rows(self, rows: Tensor) -> Self:
        """The same objective as a mean over these rows alone."""
        part = copy(self)
        part.source, part.target, part._weights = self.source[rows], self.target[rows], self._weights[rows]
        return part

    @torch.no_grad()
    def anneal(self, x: Tensor) -> bool:
        """Let the loss change its scale, and say whether it did."""
        trained = self.trained_module(x)
        prediction = torch.cat([trained(block) for block in _blocks(self.source)])
        changed = self.loss.anneal(torch.linalg.vector_norm(prediction - self.target, dim=1))
        self._baseline = self._loss_of_the_mean()  # Otherwise the ridge would swamp a loss that has shrunk.
        return changed

    @torch.no_grad()
    def trained_module(self, x: Tensor) -> nn.Module:
        """A copy of the module with these parameters, in evaluation mode."""
        trained = deepcopy(self.module)
        for name, value in self._unflattened(x).items():
            trained.get_parameter(name).copy_(value)
        # Batch norm has also seen the trial points that a solver refused, so its statistics are taken anew.
        with torch.random.fork_rng(devices=[]):
            torch.optim.swa_utils.update_bn(_blocks(self.source), trained)
        return trained.eval()

    def _loss_of_the_mean(self) -> float:
        return float((self._weights * self.loss.each(self.target - self.target.mean(0))).mean()) or 1.0

    def _unflattened(self, x: Tensor) -> dict[str, Tensor]:
        parts = x.split([weight.numel() for weight in self._parameters.values()])
        named = zip(self._parameters.items(), parts, strict=True)
        return {name: part.view_as(weight) for (name, weight), part in named}

    @contextmanager
    def _training(self) -> Iterator[None]:
        self.module.train()
        devices = [] if self.source.is_cpu else [self.source.device]
        with torch.random.fork_rng(devices, enabled=self._repeatable):
            yield


def _blocks(rows: Tensor) -> tuple[Tensor, ...]:
    """Of nearly equal sizes, since batch norm cannot take a last block of one row."""
    return rows.tensor_split(len(rows) // BLOCK_ROWS + 1)


def _require_shapes(module: nn.Module, source: Tensor, target: Tensor) -> None:
    """This first call also gives lazy layers their parameters."""
    rows, wanted = source[:PROBED_ROWS], tuple(target[:PROBED_ROWS].shape)
    try:
        with torch.no_grad():
            output = module.eval()(rows)
    except (RuntimeError, ValueError, TypeError, IndexError) as error:
        raise InputError(
            f"The model fails on a batch of shape {tuple(rows.shape)}: {summary_of(error)} "
            "Build it for source_dim inputs."
        ) from error
    if (got := tuple(output.shape) if isinstance(output, Tensor) else type(output).__name__) != wanted:
        raise InputError(
            f"The model returns {got} where the targets have the shape {wanted}. Give it target_dim outputs."
        )

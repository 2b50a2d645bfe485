"""Distillation with any torch module as the map."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from functools import partial
from itertools import compress
from typing import Self

import torch
from torch import Tensor, nn

from hippa.errors import InputError
from hippa.losses import RadialLoss
from hippa.problems import module_probe
from hippa.problems.base import Gradients, Point
from hippa.problems.distillation import require_loss
from hippa.utils.generators import GeneratorStates, drawing_from

LARGE_ROWS = 8192  # From so many on, a pass is made in blocks.
BLOCK_ROWS = 2048  # Rows whose activations are then held at once.
WATCHED_ROWS = 512  # The same in a pass that trains nothing. Small blocks stay in the processor's cache.
PROBED_ROWS = 4  # Rows on which a module is tried first. Batch norm needs more than one.


class ModuleDistillation:
    """h = (the mean of loss(module(z) - t)) / h0 + ridge ||weights||^2 / 2.

    The variable is the module's trainable parameters, as one flat vector. h0 is the loss of predicting the
    targets' mean, so that one step size suits any loss and any units.

    Parameters
    ----------
    module : torch.nn.Module
        It is trained itself, with each layer in the mode that it has.
    source, target : Tensor
        Their dtype and device are the module's too.
    loss : RadialLoss
    weights : Tensor, optional
        How much each pair counts.
    ridge : float
        On the parameters that have more than one dimension, which leaves out biases.
    repeatable : bool
        Whether h must be a fixed function, as a line search needs. Random layers, such as dropout, then draw
        the same numbers on each pass.
    on_batches : bool
        Whether only `on_rows` trains it. A pass over all the rows is then always made in blocks, and the
        draws move on with each pass that is committed.
    """

    def __init__(
        self,
        module: nn.Module,
        source: Tensor,
        target: Tensor,
        loss: RadialLoss,
        weights: Tensor | None = None,
        ridge: float = 0.0,
        repeatable: bool = True,
        on_batches: bool = False,
    ) -> None:
        self.module, self.source, self.target = module, source, target
        self.loss = require_loss(loss)
        self.ridge, self._repeatable, self._on_batches = ridge, repeatable, on_batches
        self._weights = torch.ones_like(source[:, 0]) if weights is None else weights / weights.mean()
        self._baseline = self._loss_of_the_mean()

        probed = source[:PROBED_ROWS]
        self._trainee = module_probe.prepared(module, probed, target[:PROBED_ROWS])
        self._is_penalized = self._trainee.is_weight()
        is_large = len(source) >= LARGE_ROWS
        self._may_split = is_large and not module_probe.needs_whole_batch(self._trainee, probed)
        self._block_rows = BLOCK_ROWS if self._may_split else None
        if on_batches and is_large:
            self._block_rows = WATCHED_ROWS
        try:
            if repeatable:
                module_probe.require_fixed_objective(self._trainee, probed)
        finally:
            self.reset()

    def reset(self) -> None:
        """Give the module back as it came."""
        self._trainee.reset()

    def start(self) -> Tensor:
        """The parameters that the module came with."""
        return self._trainee.start.clone()

    def evaluate(self, x: Tensor) -> Point:
        """The objective and its gradient, by backpropagation."""
        trainee = self._trainee
        with trainee.loaded(x):
            value, gradients = self.backward()
            if self._repeatable and not self._on_batches:
                trainee.state.rewind_draws()
            state_after = trainee.snapshot()
        parts = [
            x.new_zeros(shape.numel()) if gradient is None else gradient.flatten()
            for gradient, shape in zip(gradients, trainee.shapes, strict=True)
        ]
        return Point(
            self._as_used(x),
            value,
            torch.cat(parts),
            commit=partial(trainee.keep, state_after),
            shapes=trainee.shapes,
            unused={index for index, gradient in enumerate(gradients) if gradient is None},
        )

    def value_without_gradient(self, x: Tensor) -> float:
        """The objective alone. The pass leaves no trace."""
        with self._trainee.loaded(x), torch.no_grad():
            return sum(map(float, self._losses_of_blocks())) + self._penalty()

    def tensors(self) -> list[Tensor]:
        """The module's trainable parameters."""
        return self._trainee.tensors()

    def vector(self) -> Tensor:
        """The x that the module has now."""
        return self._trainee.vector()

    @contextmanager
    def training(self, x: Tensor) -> Iterator[None]:
        """In this block the module begins at x, and each pass counts, unless the training blows up."""
        with self._trainee.loaded(x):
            yield
            if all(tensor.isfinite().all() for tensor in self.tensors()):
                self._trainee.keep(self._trainee.snapshot())

    def backward(self) -> tuple[float, Gradients]:
        """The objective and each parameter's gradient, for the module as it is."""
        value = 0.0
        for part in self._losses_of_blocks():
            part.backward()
            value += float(part.detach())
        gradients = self._trainee.take_gradients()
        if self.ridge:  # The penalty reaches every parameter, so none rests.
            for index, (tensor, reached) in enumerate(zip(self.tensors(), gradients, strict=True)):
                gradient = torch.zeros_like(tensor) if reached is None else reached
                gradients[index] = self.ridge * tensor + gradient if self._is_penalized[index] else gradient
        return value + self._penalty(), gradients

    def objective(self, residuals: Tensor) -> Tensor:
        """h for these residuals, with equal weights and no ridge term."""
        return self.loss.each(residuals).double().mean() / self._baseline

    def on_rows(self, rows: Tensor) -> Self:
        """The same objective as a mean over these rows alone."""
        part = copy(self)
        rows = rows.to(self.source.device)
        part.source, part.target = self.source.index_select(0, rows), self.target.index_select(0, rows)
        part._weights = self._weights[rows]
        part._block_rows = BLOCK_ROWS if self._may_split and len(rows) >= LARGE_ROWS else None
        return part

    @torch.no_grad()
    def anneal(self, x: Tensor) -> bool:
        """Let the loss change its scale, and say whether it did."""
        self.trained_module(x)
        with drawing_from(GeneratorStates()):
            prediction = torch.cat([self._trainee(block) for block in self._blocks(self.source)])
        changed = self.loss.anneal(torch.linalg.vector_norm(prediction - self.target, dim=1))
        self._baseline = self._loss_of_the_mean()  # Otherwise the ridge would swamp a loss that has shrunk.
        return changed

    def trained_module(self, x: Tensor) -> nn.Module:
        """The module itself, with these parameters and in evaluation mode, until the next pass."""
        with self._trainee.loaded(x):
            # Its running statistics have also seen the points that a solver refused.
            if self._repeatable and not self._on_batches:
                self._trainee.estimate_batch_norms(self._blocks(self.source))
            self.module.eval()
        return self.module

    def _losses_of_blocks(self) -> Iterator[Tensor]:
        """Each block's share of the mean loss."""
        total = len(self.source) * self._baseline
        blocks = zip(*map(self._blocks, (self.source, self.target, self._weights)), strict=True)
        for source, target, weights in blocks:
            yield (weights * self.loss.each(self._trainee(source) - target)).double().sum() / total

    def _penalty(self) -> float:
        if not self.ridge:
            return 0.0
        weights = [tensor.flatten() for tensor in compress(self.tensors(), self._is_penalized)]
        if self._repeatable and not self._on_batches:  # A search near the minimum needs every digit.
            weights = [weight.double() for weight in weights]
        return self.ridge * sum(float(weight @ weight) for weight in weights) / 2

    def _loss_of_the_mean(self) -> float:
        return float((self._weights * self.loss.each(self.target - self.target.mean(0))).mean()) or 1.0

    def _as_used(self, x: Tensor) -> Tensor:
        """x, unless the last pass changed the parameters themselves."""
        used = self._trainee.vector()
        if torch.equal(used, x) or not x.isfinite().all():
            return x
        if self._repeatable:
            raise InputError(module_probe.EDITS_PARAMETERS)
        return used

    def _blocks(self, rows: Tensor) -> tuple[Tensor, ...]:
        return (rows,) if self._block_rows is None else rows.tensor_split(len(rows) // self._block_rows + 1)

"""Distillation with any torch module as the map."""

from copy import copy
from functools import partial
from typing import Self

import torch
from torch import Tensor, nn

from hippa.errors import InputError
from hippa.losses import RadialLoss
from hippa.problems import module_probe
from hippa.problems.base import Point
from hippa.problems.distillation import require_loss
from hippa.utils.generators import GeneratorStates, drawing_from

BLOCK_ROWS = 8192  # Rows whose activations are held at once.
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
        Whether only `on_rows` trains it. A pass over all the rows is then always made in blocks.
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
        self.ridge, self._repeatable = ridge, repeatable
        self._weights = torch.ones_like(source[:, 0]) if weights is None else weights / weights.mean()
        self._baseline = self._loss_of_the_mean()

        probed = source[:PROBED_ROWS]
        self._trainee = module_probe.prepared(module, probed, target[:PROBED_ROWS])
        self._is_penalized = self._trainee.is_weight()
        is_large = len(source) >= BLOCK_ROWS
        self._may_split = is_large and not module_probe.needs_whole_batch(self._trainee, probed)
        self._is_split = self._may_split or on_batches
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
        trainee, total = self._trainee, len(self.source) * self._baseline
        value = 0.0
        blocks = zip(*map(self._blocks, (self.source, self.target, self._weights)), strict=True)
        with trainee.loaded(x):
            for source, target, weights in blocks:
                part = (weights * self.loss.each(trainee(source) - target)).double().sum() / total
                part.backward()
                value += float(part.detach())
            if self._repeatable:
                trainee.state.rewind_draws()
            state_after = trainee.snapshot()
        gradient, unused = trainee.gradient(), trainee.unused()
        if self.ridge:
            value += self.ridge * float((x * self._is_penalized).double().square().sum()) / 2
            gradient += self.ridge * x * self._is_penalized
            unused = set()  # The penalty reaches them.
        commit = partial(trainee.keep, state_after)
        return Point(self._as_used(x), value, gradient, commit=commit, sizes=trainee.sizes, unused=unused)

    def objective(self, residuals: Tensor) -> Tensor:
        """h for these residuals, with equal weights and no ridge term."""
        return self.loss.each(residuals).double().mean() / self._baseline

    def on_rows(self, rows: Tensor) -> Self:
        """The same objective as a mean over these rows alone."""
        part = copy(self)
        part.source, part.target, part._weights = self.source[rows], self.target[rows], self._weights[rows]
        part._is_split = self._may_split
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
            if self._repeatable:  # Its running statistics have also seen the points that a solver refused.
                self._trainee.estimate_batch_norms(self._blocks(self.source))
            self.module.eval()
        return self.module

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
        return rows.tensor_split(len(rows) // BLOCK_ROWS + 1) if self._is_split else (rows,)

"""The training loop that every solver from `torch.optim` shares."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.optim import Optimizer

from hippa.errors import check_integer
from hippa.problems.base import Gradients, Problem
from hippa.solvers.driver import Iterates
from hippa.solvers.result import BudgetSpent, Termination
from hippa.solvers.trainers import Trainer, trainer_for


def warm_up_torch_optim() -> None:
    """torch's first optimizer spends over a second on imports, which is no part of a solve."""
    torch.optim.Adam([torch.zeros(1)]).step()


class Parameters:
    """What an optimizer is given: for each tensor, a leaf of its own on the same memory.

    Parameters
    ----------
    tensors : sequence of Tensor
    as_matrices : bool
        Whether a convolution's weight becomes a matrix, with a row for each of its outputs.
    """

    def __init__(self, tensors: Sequence[Tensor], *, as_matrices: bool) -> None:
        self._tensors = [
            tensor.view(len(tensor), -1) if as_matrices and tensor.ndim > 2 else tensor for tensor in tensors
        ]
        self.leaves = [tensor.detach().requires_grad_() for tensor in self._tensors]

    def set_gradients(self, gradients: Gradients) -> None:
        """As in a training loop, a tensor with none rests in that step."""
        for leaf, gradient in zip(self.leaves, gradients, strict=True):
            leaf.grad = None if gradient is None else gradient.reshape(leaf.shape)

    def write_back(self) -> None:
        """An optimizer that assigns to `data`, and does not work in place, has left the shared memory."""
        for tensor, leaf in zip(self._tensors, self.leaves, strict=True):
            if leaf.data_ptr() != tensor.data_ptr():
                leaf.data = tensor.copy_(leaf.detach())


class TorchLoop(ABC):
    """`max_steps` steps of one torch optimizer, or of several that share the parameters out."""

    takes_batches = True
    needs_matrices = False

    def __init__(self, max_steps: int) -> None:
        self.max_steps = check_integer("max_steps", max_steps)
        warm_up_torch_optim()

    @abstractmethod
    def optimizers(self, parameters: list[Tensor]) -> list[Optimizer]:
        """New ones for these parameters."""

    @abstractmethod
    def set_rates(self, optimizers: list[Optimizer], step: int, problem: Problem) -> None:
        """Give them the learning rates of that step."""

    def take_step(self, optimizers: list[Optimizer], closure: Callable[[], float]) -> None:
        """`closure` gives the parameters their gradients, and returns the objective."""
        closure()
        for optimizer in optimizers:
            optimizer.step()

    def iterate(self, problem: Problem, x: Tensor) -> Iterates:
        trainer = trainer_for(problem, x)
        parameters = Parameters(trainer.tensors, as_matrices=self.needs_matrices)
        closure = partial(_backward, trainer, parameters)
        with trainer.training(x):  # An optimizer may note where its parameters begin.
            optimizers = self.optimizers(parameters.leaves)
        step, spent = 0, None
        while step < self.max_steps and spent is None:
            first = step
            with trainer.training(x):
                switch_mode(optimizers, "train")
                try:
                    while step < self.max_steps:
                        trainer.begin_step()
                        self.set_rates(optimizers, step, problem)
                        self.take_step(optimizers, closure)
                        step += 1
                        if trainer.is_iterate_due:
                            break
                except BudgetSpent as error:
                    spent = error.termination
                switch_mode(optimizers, "eval")
                parameters.write_back()
                x = trainer.vector()
            if step > first:
                yield x
        if spent is not None:
            raise BudgetSpent(spent)
        return Termination.MAX_STEPS


def _backward(trainer: Trainer, parameters: Parameters) -> float:
    parameters.write_back()
    with torch.enable_grad():  # An optimizer's step may have turned it off.
        value, gradients = trainer.backward()
    parameters.set_gradients(gradients)
    return value


def switch_mode(optimizers: list[Optimizer], mode: str) -> None:
    """A schedule-free optimizer trains at one point, and is judged at another."""
    for optimizer in optimizers:
        if callable(switch := getattr(optimizer, mode, None)):
            switch()

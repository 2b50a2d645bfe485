"""Any `torch.optim` class as the inner solver, and the paper's choice among them."""

from collections.abc import Iterator
from typing import Any

import torch

from hippa.errors import InputError, check_above, check_integer
from hippa.problems.base import Point
from hippa.solvers.model import InnerSolver, Memory, ProximalModel
from hippa.solvers.torch_loop import warm_up_torch_optim


class TorchOptimizer(InnerSolver):
    """Run a fresh `optimizer` for `steps` steps. If Q is no lower, halve its learning rate and retry.

    `optimizer` is a class, or its name in `torch.optim`. `options` go to it.
    """

    def __init__(
        self, optimizer: type[torch.optim.Optimizer] | str, steps: int = 25, retries: int = 5, **options: Any
    ) -> None:
        found: Any = getattr(torch.optim, optimizer, None) if isinstance(optimizer, str) else optimizer
        if not (isinstance(found, type) and issubclass(found, torch.optim.Optimizer)):
            raise InputError(f"inner.optimizer must be a torch.optim class such as SGD, got {optimizer!r}.")
        self.optimizer: Any = found
        self.options = options
        self.steps = check_integer("inner.steps", steps)
        self.retries = check_integer("inner.retries", retries, least=0)
        try:
            self.optimizer([torch.zeros(1, 1)], **options)
        except (TypeError, ValueError) as error:
            raise InputError(f"{found.__name__} refuses the options {options}: {error}") from error
        warm_up_torch_optim()

    def points(self, model: ProximalModel, memory: Memory) -> Iterator[Point]:
        point, halvings = model.center, 0
        while True:
            trial = self._attempt(model, point, halvings)
            if model.improves(trial, point):
                point = trial
                yield point
            elif halvings == self.retries:
                return
            else:
                halvings += 1
                model.retries += 1

    def _attempt(self, model: ProximalModel, point: Point, halvings: int) -> Point:
        parameter = point.x.clone()
        optimizer = self.optimizer([parameter], **self.options)
        optimizer.param_groups[0]["lr"] /= 2**halvings

        def current() -> Point:
            nonlocal point
            if not torch.equal(parameter, point.x):
                point = model.evaluate(parameter.clone())
            return point

        def closure() -> float:
            parameter.grad = model.gradient(current())
            return model.value(point)

        for _ in range(self.steps):
            optimizer.step(closure)
            if not current().is_finite:
                break
        return point


class AdamWithRetries(TorchOptimizer):
    """The paper's inner solver, with the retry rule that we infer from its tables."""

    def __init__(self, lr: float = 3e-3, steps: int = 25, retries: int = 5) -> None:
        super().__init__(torch.optim.Adam, steps=steps, retries=retries, lr=check_above("inner.lr", lr))

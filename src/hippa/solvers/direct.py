"""The paper's baselines: Adam and the subgradient method, each with a constant step."""

from collections.abc import Sequence

import torch
from torch import Tensor

from hippa.errors import check_above, check_integer
from hippa.problems.base import Point, Problem
from hippa.solvers.driver import Iterates
from hippa.solvers.result import Termination


def warm_up_torch_optim() -> None:
    """torch's first optimizer spends over a second on imports, which is no part of a solve."""
    torch.optim.Adam([torch.zeros(1)]).step()


def _split(vector: Tensor, point: Point) -> Sequence[Tensor]:
    return vector.split(list(point.sizes)) if point.sizes else [vector]


class Adam:
    """`torch.optim.Adam` with a constant learning rate.

    References
    ----------
    Kingma and Ba (2015). Adam: A method for stochastic optimization.
    """

    takes_batches = True

    def __init__(self, lr: float, max_steps: int) -> None:
        self.lr, self.max_steps = check_above("lr", lr), check_integer("max_steps", max_steps)
        warm_up_torch_optim()

    def rate(self, step: int) -> float:
        """The learning rate of that step."""
        return self.lr

    def iterate(self, problem: Problem, x: Tensor) -> Iterates:
        variable, point = x.clone(), problem.evaluate(x)
        # As in a training loop, each of a network's parameters rests in the steps that do not use it.
        parameters = _split(variable, point)
        adam = torch.optim.Adam(parameters, lr=self.lr)
        for step in range(self.max_steps):
            point = problem.evaluate(x) if step else point
            adam.param_groups[0]["lr"] = self.rate(step)
            variable.copy_(point.x)
            for index, gradient in enumerate(_split(point.gradient, point)):
                parameters[index].grad = None if index in point.unused else gradient
            adam.step()
            x = variable.clone()
            yield x
        return Termination.MAX_STEPS


class Subgradient:
    """Steps of `lr` times the subgradient."""

    takes_batches = True

    def __init__(self, lr: float, max_steps: int) -> None:
        self.lr, self.max_steps = check_above("lr", lr), check_integer("max_steps", max_steps)

    def iterate(self, problem: Problem, x: Tensor) -> Iterates:
        for _ in range(self.max_steps):
            point = problem.evaluate(x)
            x = point.x - self.lr * point.gradient
            yield x
        return Termination.MAX_STEPS

"""The paper's baselines: Adam and the subgradient method, each with a constant step."""

import torch
from torch import Tensor

from hippa.errors import check_above, check_integer
from hippa.problems.base import Problem
from hippa.solvers.driver import Iterates
from hippa.solvers.result import Termination


def warm_up_torch_optim() -> None:
    """torch's first optimizer spends over a second on imports, which is no part of a solve."""
    torch.optim.Adam([torch.zeros(1)]).step()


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
        parameter = x.clone()
        adam = torch.optim.Adam([parameter], lr=self.lr)
        for step in range(self.max_steps):
            adam.param_groups[0]["lr"] = self.rate(step)
            point = problem.evaluate(x)
            parameter.copy_(point.x)
            parameter.grad = point.gradient
            adam.step()
            x = parameter.clone()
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

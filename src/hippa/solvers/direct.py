"""The paper's baselines: Adam and the subgradient method, each with a constant step."""

import torch
from torch import Tensor
from torch.optim import Optimizer

from hippa.errors import check_above, check_integer
from hippa.problems.base import Problem
from hippa.solvers.driver import Iterates
from hippa.solvers.result import Termination
from hippa.solvers.torch_loop import TorchLoop


class Adam(TorchLoop):
    """`torch.optim.Adam` with a constant learning rate.

    References
    ----------
    Kingma and Ba (2015). Adam: A method for stochastic optimization.
    """

    def __init__(self, lr: float, max_steps: int) -> None:
        self.lr = check_above("lr", lr)
        super().__init__(max_steps)

    def rate(self, step: int) -> float:
        """The learning rate of that step."""
        return self.lr

    def optimizers(self, parameters: list[Tensor]) -> list[Optimizer]:
        return [torch.optim.Adam(parameters, lr=self.lr)]

    def set_rates(self, optimizers: list[Optimizer], step: int, problem: Problem) -> None:
        optimizers[0].param_groups[0]["lr"] = self.rate(step)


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

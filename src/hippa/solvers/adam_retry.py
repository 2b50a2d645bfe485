"""The paper's inner solver."""

import torch
from torch import Tensor

from hippa.errors import above, whole
from hippa.problems.base import Point
from hippa.solvers.direct import warm_up_torch_optim
from hippa.solvers.model import ProximalModel


class AdamWithRetries:
    """Run a fresh Adam from the centre. If Q is no lower, halve the learning rate and try again."""

    failure_is_convergence = False

    def __init__(self, lr: float = 3e-3, steps: int = 25, retries: int = 5) -> None:
        self.lr, self.steps = above("inner.lr", lr), whole("inner.steps", steps)
        self.retries = whole("inner.retries", retries, 0)
        warm_up_torch_optim()

    def step(self, model: ProximalModel, memory: dict[str, Tensor]) -> Point:
        for attempt in range(self.retries + 1):
            point = model.center
            parameter = point.x.clone()
            adam = torch.optim.Adam([parameter], lr=self.lr / 2**attempt)
            for _ in range(self.steps):
                parameter.grad = model.gradient(point)
                adam.step()
                point = model.problem.evaluate(parameter.clone())
            if model.accepts(point):
                break
        return point

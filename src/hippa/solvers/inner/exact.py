"""Exact steps, and steps that are as inexact as a rule allows."""

from collections.abc import Iterator

import torch

from hippa.errors import InputError, within
from hippa.problems.base import Point
from hippa.solvers.model import InnerSolver, Memory, ProximalModel


class ExactStep(InnerSolver):
    """The problem's own proximal step. With `shrink` above 0 it is neared by that factor at a time,
    so that a rule's tolerance is used up, as it is in the theory's worst case.
    """

    def __init__(self, shrink: float = 0.0) -> None:
        self.shrink = within("inner.shrink", shrink, 0, 0.9)

    def choose(self, start: Point) -> InnerSolver:
        if start.exact_step is None:
            raise InputError("This problem's exact step is not known. Use problem=radial, or loss=mse.")
        return self

    def failure_is_convergence(self, memory: Memory) -> bool:
        return True

    def points(self, model: ProximalModel, memory: Memory) -> Iterator[Point]:
        assert model.center.exact_step is not None
        exact = model.center.exact_step(model.p, model.beta)
        share = self.shrink
        while share > torch.finfo(exact.dtype).eps:
            yield model.evaluate(exact + share * (model.center.x - exact))
            share *= self.shrink
        yield model.evaluate(exact)

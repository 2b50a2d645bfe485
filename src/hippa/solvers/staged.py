"""Continuation: solve, revise the problem, and solve again from there."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from hippa.problems.base import Problem
from hippa.solvers.driver import Iterates, Solver, position
from hippa.solvers.result import Termination


@dataclass(frozen=True)
class Staged:
    """`revise(x)` changes the problem in place, and returns False when there is nothing left to change."""

    solver: Solver
    revise: Callable[[Tensor], bool]

    def iterate(self, problem: Problem, x: Tensor) -> Iterates:
        while True:
            stage = self.solver.iterate(problem, x)
            while True:
                try:
                    iterate = next(stage)
                except StopIteration as stop:
                    termination = stop.value
                    break
                x = position(iterate)
                yield iterate
            if termination is Termination.DIVERGED or not self.revise(x):
                return termination
            # A new tensor, so that the driver values it anew under the revised problem.
            x = x.clone()
            yield x

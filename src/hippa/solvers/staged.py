"""Continuation: solve, revise the problem, and solve again from there."""

import math
from collections.abc import Callable, Generator
from copy import copy
from dataclasses import dataclass

from torch import Tensor

from hippa.problems.base import Problem
from hippa.solvers.driver import Iterate, Iterates, Solver, position
from hippa.solvers.result import Termination
from hippa.solvers.schedules import time_share


@dataclass(frozen=True)
class Staged:
    """`revise(x)` changes the problem in place, and returns False when there is nothing left to change.

    The stages share the solver's `max_steps`. Each may take an equal share of what is left, and once the
    problem is final, the solver goes on with the rest. With a schedule, they share its seconds too.
    """

    solver: Solver
    revise: Callable[[Tensor], bool]
    stages_left: Callable[[], int]

    def iterate(self, problem: Problem, x: Tensor) -> Iterates:
        steps_left, is_final = getattr(self.solver, "max_steps", math.inf), False
        while True:
            stages = 1 if is_final else 1 + self.stages_left()
            spent = time_share(problem)
            is_timed = stages > 1 and getattr(self.solver, "schedule", None) == "cosine"
            end = spent + (1 - spent) / stages if is_timed else math.inf
            x, steps, termination = yield from self._stage(problem, x, steps_left / stages, end)
            steps_left -= steps
            if is_final or termination is Termination.DIVERGED:
                return termination
            if steps_left <= 0:
                return Termination.MAX_STEPS
            if self.revise(x):
                # A new tensor, so that the driver values it anew under the revised problem.
                x = x.clone()
                yield x
            elif termination is Termination.MAX_STEPS and steps_left < math.inf:
                is_final = True
            else:
                return termination

    def _stage(
        self, problem: Problem, x: Tensor, share: float, end: float
    ) -> Generator[Iterate, None, tuple[Tensor, int, Termination]]:
        """Returns the last point, the steps that it cost, and why it ended. `end` is a share of the time."""
        solver = copy(self.solver)
        if share < math.inf:
            object.__setattr__(solver, "max_steps", math.ceil(share))  # A user's solver may be frozen.
        iterates, steps = solver.iterate(problem, x), 1  # Finding that it has converged is a step too.
        while True:
            try:
                iterate = next(iterates)
            except StopIteration as stop:
                termination = Termination(stop.value)
                is_spent = termination is Termination.MAX_STEPS and share < math.inf
                return x, math.ceil(share) if is_spent else steps, termination
            x, steps = position(iterate), steps + 1
            yield iterate
            if time_share(problem) >= end:
                return x, steps, Termination.MAX_STEPS

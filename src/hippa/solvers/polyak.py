"""Polyak's step, as an oracle baseline."""

from collections.abc import Callable
from copy import copy
from typing import Self

from torch import Tensor

from hippa.errors import InputError, check_above, check_integer, check_range
from hippa.problems.base import Problem
from hippa.solvers.driver import Iterates
from hippa.solvers.result import Termination
from hippa.utils.numerics import norm


class Polyak:
    """x <- x - lr (h - h*) g / ||g||^2. It is an oracle, since it is told the least value h*.

    Parameters
    ----------
    max_steps : int
    lr : float
        1 is Polyak's own step.
    optimum : float, optional
        h*. By default a job tells it the objective at the true map.

    References
    ----------
    Polyak (1969). Minimization of unsmooth functionals.
    """

    def __init__(self, max_steps: int, lr: float = 1.0, optimum: float | None = None) -> None:
        self.max_steps, self.lr = check_integer("max_steps", max_steps), check_above("lr", lr)
        self.optimum = None if optimum is None else check_range("optimum", optimum)
        self._true_value: Callable[[], float] | None = None

    def told(self, true_value: Callable[[], float] | None) -> Self:
        """A copy that asks for the objective at the true map. An annealed loss changes it between solves."""
        if self.optimum is None and true_value is None:
            raise InputError(
                "Polyak's step needs the least value of the objective, and this job has no true map in its "
                "own variable to take it from. Give optimizer.optimum, or choose another optimizer."
            )
        solver = copy(self)
        solver._true_value = true_value
        return solver

    def iterate(self, problem: Problem, x: Tensor) -> Iterates:
        optimum = self.optimum
        if optimum is None:
            assert self._true_value is not None
            optimum = self._true_value()
        for _ in range(self.max_steps):
            point = problem.evaluate(x)
            # Under noise the true map is no minimum, so reaching its value is no sign of convergence.
            if point.value <= optimum or not (slope := norm(point.gradient)):
                return Termination.STALLED if point.value else Termination.CONVERGED
            x = point.x - self.lr * (point.value - optimum) / slope * (point.gradient / slope)
            yield x
        return Termination.MAX_STEPS

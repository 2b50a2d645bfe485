"""The loop shared by every solver: it owns the clock, the count and the check for divergence."""

import math
import time
from collections.abc import Callable, Generator
from typing import Protocol

from torch import Tensor

from hippa.errors import InputError
from hippa.problems.base import Point, Problem
from hippa.solvers.result import Progress, Result, Termination

Iterates = Generator[Tensor | Point, None, Termination]
Observer = Callable[[Tensor, Progress], bool]

# An objective that ends this many times above its start has blown up, though it is still finite.
BLOW_UP = 1e3


class Solver(Protocol):
    def iterate(self, problem: Problem, x: Tensor) -> Iterates:
        """Yield each iterate, as a `Point` if it was evaluated, and return why they ended.

        A yielded tensor must not be changed afterwards.
        """


class _Meter:
    """A problem that counts and times what the solver asks of it."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._previewed: tuple[Point, float] | None = None
        self.evaluations = 0
        self.seconds = 0.0

    def preview(self, x: Tensor) -> Point:
        """Evaluate for the driver. The solver is charged only if it asks for the same point."""
        start = time.perf_counter()
        point = self._problem.evaluate(x)
        self._previewed = point, time.perf_counter() - start
        return point

    def evaluate(self, x: Tensor) -> Point:
        self.evaluations += 1
        previewed, self._previewed = self._previewed, None
        if previewed is None or previewed[0].x is not x:
            return self._problem.evaluate(x)
        self.seconds += previewed[1]
        return previewed[0]


def solve(solver: Solver, problem: Problem, x0: Tensor, observer: Observer | None = None) -> Result:
    """Run `solver`. The observer sees each iterate off the clock, and returns True to stop."""
    meter = _Meter(problem)
    point = meter.preview(x0)
    if not math.isfinite(point.value):
        raise InputError("The objective is not finite at the start. Rescale the data, or use float64.")
    iterates = solver.iterate(meter, x0)
    history: list[Progress] = []
    termination = None
    while termination is None:
        history.append(Progress(point.value, meter.evaluations, meter.seconds))
        if observer is not None and observer(point.x, history[-1]):
            termination = Termination.TARGET_REACHED
            break
        start = time.perf_counter()
        try:
            iterate = next(iterates)
        except StopIteration as stop:
            termination = Termination(stop.value)
            break
        finally:
            elapsed = time.perf_counter() - start
            meter.seconds += elapsed
        candidate = iterate if isinstance(iterate, Point) else meter.preview(iterate)
        if math.isfinite(candidate.value):
            point = candidate
        else:
            termination = Termination.DIVERGED
    first = history[0].value
    if termination is Termination.MAX_STEPS and point.value - first > BLOW_UP * abs(first):
        termination = Termination.DIVERGED
    return Result(point.x, point.value, termination, meter.evaluations, meter.seconds, history)

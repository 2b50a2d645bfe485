"""The loop shared by every solver: it owns the clock, the count, the budgets and the divergence check."""

import math
import time
from collections.abc import Callable, Generator
from typing import NamedTuple, Protocol

from torch import Tensor

from hippa.errors import InputError
from hippa.problems.base import Point, Problem
from hippa.solvers.result import BudgetSpent, OuterStep, Progress, ProximalProgress, Result, Termination


class Stepped(NamedTuple):
    point: Point
    step: OuterStep


Iterate = Tensor | Point | Stepped
Iterates = Generator[Iterate, None, Termination]
Observer = Callable[[Tensor, Progress], bool]

# An objective that ends this many times above its start has blown up, though it is still finite.
BLOW_UP = 1e3


class Solver(Protocol):
    def iterate(self, problem: Problem, x: Tensor) -> Iterates:
        """Yield each iterate, as a `Point` if it was evaluated, and return why they ended.

        A yielded tensor must not be changed afterwards.
        """


class _Meter:
    """A problem that counts and times what the solver asks of it, and holds it to the budgets."""

    def __init__(self, problem: Problem, max_evals: float, max_seconds: float) -> None:
        self._problem, self._max_evals = problem, max_evals
        self._deadline = time.perf_counter() + max_seconds
        self._previewed: tuple[Point, float] | None = None
        self.evaluations = 0
        self.seconds = 0.0

    def preview(self, x: Tensor) -> Point:
        """Evaluate for the driver. The solver is charged only if it asks for the same point."""
        start = time.perf_counter()
        point = self._problem.evaluate(x)
        self._previewed = point, time.perf_counter() - start
        return point

    def require_time_left(self) -> None:
        if time.perf_counter() >= self._deadline:
            raise BudgetSpent(Termination.MAX_SECONDS)

    def evaluate(self, x: Tensor) -> Point:
        if self.evaluations >= self._max_evals:
            raise BudgetSpent(Termination.MAX_EVALS)
        if self.evaluations:
            self.require_time_left()
        self.evaluations += 1
        previewed, self._previewed = self._previewed, None
        if previewed is None or previewed[0].x is not x:
            return self._problem.evaluate(x)
        self.seconds += previewed[1]
        return previewed[0]


def solve(
    solver: Solver,
    problem: Problem,
    x0: Tensor,
    observer: Observer | None = None,
    max_evals: float = math.inf,
    max_seconds: float = math.inf,
) -> Result:
    """Run `solver`. The observer sees the start and each iterate off the clock, and returns True to stop."""
    meter = _Meter(problem, max_evals, max_seconds)
    point = meter.preview(x0)
    if not point.is_finite:
        raise InputError(
            "The objective or its gradient is not finite at the start. "
            "Start elsewhere, rescale the data, or use float64."
        )
    first = point.value
    iterates = solver.iterate(meter, x0)
    progress = Progress(first, 0, 0.0)
    history: list[Progress] = []
    termination = Termination.TARGET_REACHED
    while observer is None or not observer(point.x, progress):
        start = time.perf_counter()
        try:
            if history and not meter.evaluations:  # A solver that never evaluates is held to the time too.
                meter.require_time_left()
            iterate = next(iterates)
        except (StopIteration, BudgetSpent) as stop:
            termination = Termination(stop.value) if isinstance(stop, StopIteration) else stop.termination
            break
        finally:
            elapsed = time.perf_counter() - start
            meter.seconds += elapsed
        reached, step = iterate if isinstance(iterate, Stepped) else (iterate, None)
        reached = reached if isinstance(reached, Point) else meter.preview(reached)
        if not math.isfinite(reached.value):
            termination = Termination.DIVERGED
            break
        point = reached
        progress = Progress(point.value, meter.evaluations, meter.seconds)
        progress = ProximalProgress(**vars(progress), **vars(step)) if step else progress
        history.append(progress)
    if termination is Termination.MAX_STEPS and point.value - first > BLOW_UP * abs(first):
        termination = Termination.DIVERGED
    return Result(point.x, point.value, termination, meter.evaluations, meter.seconds, history)


def position(iterate: Iterate) -> Tensor:
    if isinstance(iterate, Stepped):
        return iterate.point.x
    return iterate.x if isinstance(iterate, Point) else iterate

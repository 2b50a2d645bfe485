"""The loop shared by every solver: it owns the clock, the count, the budgets and the divergence check."""

import math
import time
from collections.abc import Callable, Generator
from typing import NamedTuple, Protocol

from torch import Tensor

from hippa.errors import InputError
from hippa.problems.base import Point, Problem
from hippa.problems.sampling import RowSamples
from hippa.solvers.result import BudgetSpent, OuterStep, Progress, ProximalProgress, Result, Termination


class Stepped(NamedTuple):
    """An iterate of HiPPA, with the record of the outer step that reached it."""

    point: Point
    step: OuterStep


class Estimated(NamedTuple):
    """An iterate whose value is only estimated, as from the batches that led to it."""

    x: Tensor
    value: float


Iterate = Tensor | Point | Stepped | Estimated
Iterates = Generator[Iterate, None, Termination]
Observer = Callable[[Tensor, Progress], bool]

# An objective that ends this many times above its start has blown up, though it is still finite.
BLOW_UP = 1e3
# In evaluations. A start on samples may cost a few before the first iterate appears.
LEAST_BUDGET_FOR_SAMPLES = 10


class Solver(Protocol):
    """An optimization method, as the driver sees it."""

    def iterate(self, problem: Problem, x: Tensor) -> Iterates:
        """Yield each iterate, as a `Point` if it was evaluated, and return why they ended.

        A yielded tensor must not be changed afterwards.
        """


class _Preview(NamedTuple):
    x: Tensor
    point: Point
    seconds: float


def committed(point: Point) -> Point:
    """Let a pass that a solver asked for count as training. Passes that only watch the solve do not."""
    if point.commit is not None and point.is_finite:
        point.commit()
    return point


class Meter:
    """A problem that counts and times what the solver asks of it, and holds it to the budgets.

    `evaluations` counts passes over all the rows. A pass over a sample counts as its share of them.
    """

    def __init__(self, problem: Problem, x0: Tensor, max_evals: float, max_seconds: float) -> None:
        self._problem, self._x0, self._max_evals = problem, x0, max_evals
        self._max_seconds, self._deadline = max_seconds, time.perf_counter() + max_seconds
        self._previewed: _Preview | None = None
        self.evaluations: float = 0
        self.seconds = 0.0

    def preview(self, x: Tensor) -> Point:
        """Evaluate for the driver. The solver is charged only if it asks for the same point."""
        start = time.perf_counter()
        point = self._checked(x)
        self._previewed = _Preview(x, point, time.perf_counter() - start)
        return point

    def value(self, x: Tensor) -> float:
        """The objective for the driver, with no gradient if the problem can spare that."""
        cheaply = getattr(self._problem, "value_without_gradient", None)
        value = cheaply(x) if cheaply else math.nan
        return value if math.isfinite(value) else self._checked(x).value

    def time_share(self) -> float:
        """The share of `max_seconds` that is spent."""
        if math.isinf(self._max_seconds):
            return 0.0
        return min(1 - (self._deadline - time.perf_counter()) / self._max_seconds, 1.0)

    def extend(self, seconds: float) -> None:
        """Move the deadline back, for time that was no part of the solve."""
        self._deadline += seconds

    def require_time_left(self) -> None:
        """Raise `BudgetSpent` once the deadline has passed."""
        if time.perf_counter() >= self._deadline:
            raise BudgetSpent(Termination.MAX_SECONDS)

    def charge(self, passes: float) -> None:
        """Count work that is about to be done, or raise `BudgetSpent`."""
        if self.evaluations + passes > self._max_evals:
            raise BudgetSpent(Termination.MAX_EVALS)
        if self.evaluations:
            self.require_time_left()
        self.evaluations += passes

    def evaluate(self, x: Tensor) -> Point:
        """One pass over all the rows, charged to the budget."""
        self.charge(1)
        previewed, self._previewed = self._previewed, None
        if previewed is None or previewed.x is not x:
            return committed(self._checked(x))
        self.seconds += previewed.seconds
        return committed(previewed.point)

    def row_samples(self) -> RowSamples | None:
        """Those of the problem, if it is a mean over rows. A tight budget is better spent on all of them."""
        offer = getattr(self._problem, "row_samples", None)
        return offer() if offer and self._max_evals > LEAST_BUDGET_FOR_SAMPLES else None

    def _checked(self, x: Tensor) -> Point:
        point = self._problem.evaluate(x)
        if x is self._x0 and not point.is_finite:
            raise InputError(
                "The objective or its gradient is not finite at the start. "
                "Start elsewhere, rescale the data, or use float64."
            )
        return point


def solve(
    solver: Solver,
    problem: Problem,
    x0: Tensor,
    observer: Observer | None = None,
    max_evals: float = math.inf,
    max_seconds: float = math.inf,
    excused_seconds: Callable[[], float] | None = None,
) -> Result:
    """Run `solver`. The observer sees the start and each iterate off the clock, and returns True to stop.

    If the solver begins on a sample of the rows, no pass is spent on the start, and its value is NaN.
    `excused_seconds()` is the part of the observer's last call that does not count toward `max_seconds`.
    """
    meter = Meter(problem, x0, max_evals, max_seconds)

    def value_at(x: Tensor) -> float:
        """A solver that sees all the rows will ask for the same pass, and shares it."""
        return meter.value(x) if getattr(solver, "sees_only_batches", False) else meter.preview(x).value

    estimate = _estimate_of_start(solver, meter, x0)
    first = value_at(x0) if estimate is None else estimate
    x, is_valued = x0, estimate is None
    iterates = solver.iterate(meter, x0)
    progress = Progress(first, 0, 0.0)
    history: list[Progress] = []
    termination = Termination.TARGET_REACHED
    while observer is None or not observer(x, progress):
        if excused_seconds is not None:
            meter.extend(excused_seconds())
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
        value = value_at(reached) if isinstance(reached, Tensor) else reached.value
        if not math.isfinite(value):
            termination = Termination.DIVERGED
            break
        x, progress = position(iterate), Progress(value, meter.evaluations, meter.seconds)
        is_valued = not isinstance(iterate, Estimated)
        progress = ProximalProgress(**vars(progress), **vars(step)) if step else progress
        history.append(progress)
    value = progress.value if is_valued else value_at(x)
    is_spent = termination in (Termination.MAX_STEPS, Termination.MAX_SECONDS)
    if estimate is not None and _is_far_above(value, estimate):  # Its batches may have missed an outlier.
        first = value_at(x0)
    if is_spent and (_is_far_above(value, first) or not math.isfinite(value)):
        termination = Termination.DIVERGED
    return Result(x, value, termination, meter.evaluations, meter.seconds, history)


def _is_far_above(value: float, start: float) -> bool:
    return value - start > BLOW_UP * abs(start)


def _estimate_of_start(solver: Solver, meter: Meter, x0: Tensor) -> float | None:
    """None if the start is worth a pass over all the rows."""
    if (begins_on_samples := getattr(solver, "begins_on_samples", None)) and begins_on_samples(meter):
        return math.nan
    estimate = getattr(solver, "estimate_start", None)
    return estimate(x0) if estimate else None


def position(iterate: Iterate) -> Tensor:
    """The iterate's x, in whichever form it was yielded."""
    if isinstance(iterate, Stepped):
        return iterate.point.x
    return iterate if isinstance(iterate, Tensor) else iterate.x

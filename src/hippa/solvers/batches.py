"""Mini-batches: drawing them, and reporting a solve that sees nothing else."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from statistics import fmean

import numpy as np
import torch
from torch import Tensor

from hippa.problems.base import Point, Problem, Sampler
from hippa.solvers.driver import Estimated, Iterates, Meter, Solver, committed, position
from hippa.solvers.result import BudgetSpent, Termination

# An iterate is reported after an epoch's worth of passes, or else after this many, so that a curve grows.
MAX_UNREPORTED_PASSES = 500
# With more rows, valuing each reported iterate on all of them would be much of a job's time.
MAX_VALUED_ROWS = 10_000
START_ROWS = 2000  # The start is then valued on the batches of about so many.


@dataclass(frozen=True)
class OnBatches:
    """A solver each of whose steps sees the next batch. A batch counts as its share of an evaluation."""

    solver: Solver
    sampler: Sampler
    batch_size: int
    seed: int
    sees_only_batches = True

    def estimate_start(self, x: Tensor) -> float | None:
        """On large data, the mean value of the first batches. It trains nothing and costs no evaluation."""
        if self.sampler.rows <= MAX_VALUED_ROWS:
            return None
        batches = _epochs(self.sampler.rows, self.batch_size, np.random.default_rng(self.seed))
        first = islice(batches, math.ceil(START_ROWS / self.batch_size))
        values = [self.sampler.on_rows(rows).evaluate(x).value for rows in first]
        return fmean(values) if all(map(math.isfinite, values)) else None

    def iterate(self, problem: Problem, x: Tensor) -> Iterates:
        assert isinstance(problem, Meter)
        batches = Batches(self.sampler, problem, size=self.batch_size, seed=self.seed)
        iterates, is_reported = self.solver.iterate(batches, x), True
        while True:
            try:
                x = position(next(iterates))
            except StopIteration as stop:
                termination = Termination(stop.value)
                break
            except BudgetSpent as spent:
                termination = spent.termination
                break
            if is_reported := batches.passes_to_report <= 0:
                yield batches.report(x)
        if not is_reported:
            yield batches.report(x)
        return termination


class Batches:
    """A problem each of whose evaluations sees the next batch.

    Each epoch shuffles the rows anew, and leaves out the few that fill no batch.

    Attributes
    ----------
    sampler : Sampler
    passes_to_report : int
        The passes that are left before an iterate is due. A step may take several over its batch.
    """

    def __init__(self, sampler: Sampler, meter: Meter, *, size: int, seed: int) -> None:
        self.sampler, self._meter, self._size = sampler, meter, size
        self._rows = _epochs(sampler.rows, size, np.random.default_rng(seed))
        self._period = min(sampler.rows // size, MAX_UNREPORTED_PASSES)
        self._values: list[float] = []
        self.passes_to_report = self._period

    def evaluate(self, x: Tensor) -> Point:
        """One pass over the next batch."""
        return committed(self.draw().evaluate(x))

    def draw(self) -> "Batch":
        """The next batch, for a step that may pass over it several times."""
        if self._meter.evaluations:
            self._meter.require_time_left()
        return Batch(self.sampler.on_rows(next(self._rows)), self)

    def count_pass(self, value: float, *, is_first: bool) -> None:
        """Charge the solver. Only a batch's first value is one that no step has yet fitted."""
        if is_first:
            self._values.append(value)
        self.passes_to_report -= 1
        self._meter.evaluations += self._size / self.sampler.rows

    def report(self, x: Tensor) -> Tensor | Estimated:
        """The iterate for the driver. On large data, the batches since the last one give its value."""
        values, self._values, self.passes_to_report = self._values, [], self._period
        if self.sampler.rows <= MAX_VALUED_ROWS or not values:
            return x
        is_finite = all(map(math.isfinite, values)) and x.isfinite().all()
        return Estimated(x, fmean(values) if is_finite else math.nan)

    def time_share(self) -> float:
        """The share of `max_seconds` that is spent."""
        return self._meter.time_share()


def _epochs(rows: int, size: int, rng: np.random.Generator) -> Iterator[Tensor]:
    while True:
        yield from torch.from_numpy(rng.permutation(rows)[: rows - rows % size]).split(size)


@dataclass
class Batch:
    """Some rows as a problem. A step that has begun on them is never cut short."""

    problem: Problem
    batches: Batches
    is_fresh: bool = True

    def evaluate(self, x: Tensor) -> Point:
        """One pass, which does not yet count as training: see `committed`."""
        point = self.problem.evaluate(x)
        self.count_pass(point.value)
        return point

    def count_pass(self, value: float) -> None:
        """Charge the solver for a pass that gave this value."""
        self.batches.count_pass(value, is_first=self.is_fresh)
        self.is_fresh = False

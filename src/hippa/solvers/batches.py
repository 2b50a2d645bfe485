"""Mini-batches for the solvers that need only a gradient."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hippa.problems.base import Point, Problem, Sampler
from hippa.solvers.driver import Iterates, Meter, Solver, committed, position
from hippa.solvers.result import Termination

# An iterate is reported after each epoch, and in a longer epoch after this many steps, so that a curve grows.
MAX_UNREPORTED_STEPS = 200


@dataclass(frozen=True)
class OnBatches:
    """A solver each of whose evaluations sees the next batch. A batch counts as its share of an evaluation.

    Each epoch shuffles the rows anew, and leaves out the few that fill no batch.
    """

    solver: Solver
    sampler: Sampler
    batch_size: int
    seed: int

    def iterate(self, problem: Problem, x: Tensor) -> Iterates:
        assert isinstance(problem, Meter)
        iterates = self.solver.iterate(_Batches(self, problem), x)
        # Each reported iterate is valued on all the rows, which would dwarf the cost of one step.
        period, steps = min(self.sampler.rows // self.batch_size, MAX_UNREPORTED_STEPS), 0
        while True:
            try:
                x = position(next(iterates))
            except StopIteration as stop:
                if steps % period:
                    yield x
                return Termination(stop.value)
            steps += 1
            if steps % period == 0:
                yield x


class _Batches:
    def __init__(self, owner: OnBatches, meter: Meter) -> None:
        self._sampler, self._size, self._meter = owner.sampler, owner.batch_size, meter
        self._batches = self._epochs(np.random.default_rng(owner.seed))

    def evaluate(self, x: Tensor) -> Point:
        self._meter.charge(self._size / self._sampler.rows)
        return committed(self._sampler.on_rows(next(self._batches)).evaluate(x))

    def _epochs(self, rng: np.random.Generator) -> Iterator[Tensor]:
        rows = self._sampler.rows
        while True:
            yield from torch.from_numpy(rng.permutation(rows)[: rows - rows % self._size]).split(self._size)

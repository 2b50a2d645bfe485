"""The tensors that a torch optimizer steps, and how they get their gradients."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Protocol, cast

import torch
from torch import Tensor

from hippa.problems.base import Gradients, InPlace, Point, Problem
from hippa.solvers.batches import Batch, Batches
from hippa.solvers.driver import committed


class Trainer(Protocol):
    """A problem as a training loop sees it."""

    @property
    def tensors(self) -> Sequence[Tensor]:
        """The parts of x, each in its own shape."""

    @property
    def is_iterate_due(self) -> bool:
        """Whether the `training` block should end after the step just taken."""

    def training(self, x: Tensor) -> AbstractContextManager[None]:
        """In this block the tensors begin at x, and may be stepped."""

    def begin_step(self) -> None:
        """Go on to the next batch, if there are batches."""

    def backward(self) -> tuple[float, Gradients]:
        """The objective and its gradients, at the tensors as they are."""

    def vector(self) -> Tensor:
        """A new x with the tensors' values."""


def trainer_for(problem: Problem, x: Tensor) -> Trainer:
    """On batches a network is trained in place, since copying it would be a large part of each step."""
    if isinstance(problem, Batches) and problem.sampler.in_place is not None:
        return _InPlaceTrainer(problem, problem.sampler.in_place)
    return _CopyingTrainer(problem, x)


def parts_of(vector: Tensor, point: Point) -> list[Tensor]:
    """Views of a vector like the point's x: one for each of a network's parameters, or else itself."""
    if not point.shapes:
        return [vector]
    parts = vector.split([shape.numel() for shape in point.shapes])
    return [part.view(shape) for part, shape in zip(parts, point.shapes, strict=True)]


class _CopyingTrainer:
    is_iterate_due = True

    def __init__(self, problem: Problem, x: Tensor) -> None:
        self._problem, self._x, self._variable = problem, x, x.clone()
        self._draw()
        self._first: Point | None = committed(self._rows.evaluate(x))
        self.tensors = parts_of(self._variable, self._first)

    @contextmanager
    def training(self, x: Tensor) -> Iterator[None]:
        self._x = x
        self._variable.copy_(x)
        yield

    def begin_step(self) -> None:
        if self._first is None:
            self._draw()

    def backward(self) -> tuple[float, Gradients]:
        point, self._first = self._first, None
        if not torch.equal(self._variable, self._x):
            point = committed(self._rows.evaluate(self._variable.clone()))
        elif point is None:  # The driver has valued this very tensor, and shares its pass.
            point = committed(self._rows.evaluate(self._x))
        self._variable.copy_(point.x)
        gradients = enumerate(parts_of(point.gradient, point))
        return point.value, [None if index in point.unused else part for index, part in gradients]

    def vector(self) -> Tensor:
        return self._variable.clone()

    def _draw(self) -> None:
        self._rows = self._problem.draw() if isinstance(self._problem, Batches) else self._problem


class _InPlaceTrainer:
    _batch: Batch

    def __init__(self, batches: Batches, problem: InPlace) -> None:
        self._batches, self.tensors = batches, problem.tensors()
        self.training, self.vector = problem.training, problem.vector

    @property
    def is_iterate_due(self) -> bool:
        return self._batches.passes_to_report <= 0

    def begin_step(self) -> None:
        self._batch = self._batches.draw()

    def backward(self) -> tuple[float, Gradients]:
        value, gradients = cast(InPlace, self._batch.problem).backward()
        self._batch.count_pass(value)
        return value, gradients

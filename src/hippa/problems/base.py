"""What a solver may know of a problem."""

import math
from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

from torch import Size, Tensor

Gradients = Sequence[Tensor | None]  # One for each of a network's parameters, or None if a pass missed it.


class Certificates(Protocol):
    """Upper bounds on how far a point is from solving the proximal subproblem around `center`."""

    def gap(self, center: Tensor, p: float, beta: float) -> float:
        """Bounds Q(point) - inf Q."""

    def residual(self, center: Tensor, p: float, beta: float) -> float:
        """Bounds the distance from 0 to Q's subdifferential at the point, up to rounding in the targets."""


@dataclass(frozen=True)
class Point:
    """The result of one pass over the data: h and a subgradient at x, and what else the problem knows.

    If h has a least-squares majorizer here, `curvature()` gives its float64 matrix H:
    h(x + d) <= value + <gradient, d> + <d H, d> / 2. H acts on the last axis of x.
    `exact_step(p, beta)` is the proximal point of x. `precondition` is a fixed, rough inverse of h's
    curvature, on flat float64 vectors. `residual_norms` are those of the rows, if h is a mean over rows.
    `in_float64()` makes the same pass again in that precision.

    A pass through a network may change more than gradients. `commit()` lets it count as a step of training,
    which moves batch norm's statistics and dropout's draws on. If it changed the parameters, `x` has those.
    `shapes` are those of the network's parameters in x, and `unused` numbers those that the pass missed.
    """

    x: Tensor
    value: float
    gradient: Tensor
    curvature: Callable[[], Tensor] | None = None
    certificates: Certificates | None = None
    exact_step: Callable[[float, float], Tensor] | None = None
    precondition: Callable[[Tensor], Tensor] | None = None
    residual_norms: Tensor | None = None
    in_float64: Callable[[], "Point"] | None = None
    commit: Callable[[], None] | None = None
    shapes: Sequence[Size] = ()
    unused: Collection[int] = ()

    @cached_property
    def is_finite(self) -> bool:
        """Whether the value and the gradient are free of NaN and infinity."""
        return math.isfinite(self.value) and math.isfinite(self.gradient.sum())


class Problem(Protocol):
    """An objective, as a solver sees it."""

    def evaluate(self, x: Tensor) -> Point:
        """One pass over the data."""


class Stages(NamedTuple):
    """How an annealed loss revises a problem between solves."""

    revise: Callable[[Tensor], bool]  # Lets the loss change its scale at x, and says whether it did.
    left: Callable[[], int]  # How many more solves it may ask for.


class InPlace(Protocol):
    """A problem whose own tensors an optimizer may step, as in a training loop."""

    def tensors(self) -> list[Tensor]:
        """The parts of x."""

    def training(self, x: Tensor) -> AbstractContextManager[None]:
        """In this block the tensors begin at x, and each pass counts as training."""

    def backward(self) -> tuple[float, Gradients]:
        """One pass, at the tensors as they are."""

    def vector(self) -> Tensor:
        """A new x with the tensors' values."""


class Sampler(NamedTuple):
    """A problem's number of rows, and its objective on some of them, in the same variable."""

    rows: int
    on_rows: Callable[[Tensor], Problem]
    in_place: InPlace | None = None  # The problem itself, if it and its parts can be trained so.

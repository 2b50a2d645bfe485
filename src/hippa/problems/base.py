"""What a solver may know of a problem."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor


@dataclass(frozen=True)
class Point:
    """The result of one pass over the data.

    If the objective h has a least-squares majorizer here, `curvature()` gives its float64 matrix H:
    h(x + d) <= value + <gradient, d> + <d H, d> / 2.
    """

    x: Tensor
    value: float
    gradient: Tensor
    curvature: Callable[[], Tensor] | None = None


class Problem(Protocol):
    def evaluate(self, x: Tensor) -> Point: ...

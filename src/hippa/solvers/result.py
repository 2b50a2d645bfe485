"""How a solve went and how it ended."""

from dataclasses import dataclass
from enum import StrEnum

from torch import Tensor


class Termination(StrEnum):
    TARGET_REACHED = "target_reached"
    CONVERGED = "converged"
    MAX_STEPS = "max_steps"
    STALLED = "stalled"
    DIVERGED = "diverged"


@dataclass(frozen=True)
class Progress:
    """An iterate's objective, and what it cost to get there."""

    value: float
    grad_evals: int
    seconds: float


@dataclass(frozen=True)
class Result:
    x: Tensor
    value: float
    termination: Termination
    grad_evals: int
    seconds: float
    history: list[Progress]

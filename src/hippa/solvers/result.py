"""How a solve went and how it ended."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any


class Termination(StrEnum):
    """Why a solve ended."""

    TARGET_REACHED = "target_reached"
    CONVERGED = "converged"
    CALLBACK = "callback"
    MAX_STEPS = "max_steps"
    MAX_EVALS = "max_evals"
    MAX_SECONDS = "max_seconds"
    STALLED = "stalled"
    DIVERGED = "diverged"


MESSAGES = {
    Termination.TARGET_REACHED: "The target was reached.",
    Termination.CONVERGED: "No step lowers the objective by more than the tolerance or rounding.",
    Termination.CALLBACK: "The callback asked to stop.",
    Termination.MAX_STEPS: "The budget of steps ran out. Raise max_steps.",
    Termination.MAX_EVALS: "The budget of evaluations ran out. Raise max_evals.",
    Termination.MAX_SECONDS: "The time ran out. Raise max_seconds.",
    Termination.STALLED: (
        "No step lowered the proximal model, though the point does not look stationary. "
        "Check the gradient, raise beta, or try another inner solver."
    ),
    Termination.DIVERGED: "The objective blew up or is unbounded below. The last finite point was kept.",
}


class BudgetSpent(Exception):
    """Raised in place of an evaluation that the budget does not allow."""

    def __init__(self, termination: Termination) -> None:
        self.termination = termination


@dataclass(frozen=True)
class Progress:
    """An iterate's objective, and what it cost to get there. A sample of rows is a share of an evaluation."""

    value: float
    grad_evals: float
    seconds: float


@dataclass(frozen=True)
class OuterStep:
    """One accepted proximal step. Its counts include the refused steps before it.

    `gap` is Q - inf Q: an upper bound if `gap_certified`, else an estimate. With an inexactness rule,
    `inexactness` is its measure of the step, which met the rule if it is at most `tolerance`.
    """

    beta: float
    step_length: float
    model_decrease: float
    inner_evals: int
    retries: int
    gap: float
    gap_certified: bool
    inexactness: float | None
    tolerance: float | None


@dataclass(frozen=True)
class ProximalProgress(OuterStep, Progress):
    """The progress after an outer step, with that step's record."""


@dataclass(frozen=True)
class Result:
    """`x` is a tensor, or an array if the start was one. `history` has an entry for each step."""

    x: Any
    value: float
    termination: Termination
    grad_evals: float
    seconds: float
    history: list[Progress]

    @property
    def success(self) -> bool:
        """Whether it converged, or reached its target."""
        return self.termination in (Termination.CONVERGED, Termination.TARGET_REACHED)

    @property
    def message(self) -> str:
        """Why it ended, and what to do about it, in words."""
        return MESSAGES[self.termination]

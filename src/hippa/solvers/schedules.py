"""How the length of the steps falls in the course of a solve."""

import math
from typing import Literal

from hippa.errors import InputError
from hippa.problems.base import Problem

Schedule = Literal["cosine"] | None


def check_schedule(schedule: object) -> Schedule:
    """The schedule, if there is one of that name."""
    if schedule not in ("cosine", None):
        raise InputError(f"schedule must be cosine or null, got {schedule!r}.")
    return "cosine" if schedule else None


def time_share(problem: Problem) -> float:
    """The share of the solve's seconds that is spent, or 0 if they have no limit."""
    return problem.time_share() if hasattr(problem, "time_share") else 0.0


def cosine_factor(step: int, max_steps: int, problem: Problem) -> float:
    """From 1 to 0 along half a cosine, over the steps or the solve's seconds, whichever run out first.

    References
    ----------
    Loshchilov and Hutter (2017). SGDR: Stochastic gradient descent with warm restarts.
    """
    spent = max(step / max_steps, time_share(problem))
    return (1 + math.cos(math.pi * spent)) / 2

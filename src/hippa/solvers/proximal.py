"""The HiPPA outer loop: Algorithm 1 of the paper."""

import math

import torch
from torch import Tensor

from hippa.errors import above, whole, within
from hippa.problems.base import Point, Problem
from hippa.solvers.driver import Iterates
from hippa.solvers.model import InnerSolver, ProximalModel, norm, safe_exp
from hippa.solvers.result import Termination

# An automatic first beta lets the proximal term weigh this little beside the objective.
FIRST_PENALTY_SHARE = 1e-4
DEFAULT_BETA_RANGE = 1e30


class ProximalPoint:
    """Repeat x <- approximate argmin of h(y) + ||y - x||^p / (p beta), accepting only a decrease.

    beta starts at `beta` (None: from the problem's scale) and is multiplied by `beta_growth` after
    each step, up to `beta_max`. The solve has converged when a step lowers h, or moves x, by a share
    of at most `tolerance` (None: the dtype's precision) and the proximal term is not what holds it.
    """

    def __init__(
        self,
        inner: InnerSolver,
        p: float = 3.0,
        beta: float | None = None,
        beta_growth: float = 1.0,
        beta_max: float | None = None,
        max_steps: int = 500,
        tolerance: float | None = None,
    ) -> None:
        self.inner = inner
        self.p = above("p", p, 1)
        self.beta = None if beta is None else above("beta", beta)
        self.beta_growth = within("beta_growth", beta_growth, 1)
        self.beta_max = None if beta_max is None else above("beta_max", beta_max)
        if self.beta and self.beta_max:
            within("beta", beta, 0, self.beta_max)
        self.max_steps = whole("max_steps", max_steps)
        self.tolerance = None if tolerance is None else within("tolerance", tolerance)

    def iterate(self, problem: Problem, x: Tensor) -> Iterates:
        point = problem.evaluate(x)
        if not point.gradient.any():
            return Termination.CONVERGED
        beta = self.beta or self._first_beta(point)
        beta_max = self.beta_max or min(beta * DEFAULT_BETA_RANGE, 1e305)
        beta = min(beta, beta_max)
        tolerance = torch.finfo(x.dtype).eps if self.tolerance is None else self.tolerance
        memory: dict[str, Tensor] = {}
        for _ in range(self.max_steps):
            model = ProximalModel(problem, point, self.p, beta)
            trial = self.inner.step(model, memory)
            if not math.isfinite(trial.value):
                return Termination.DIVERGED
            accepted = model.accepts(trial)
            if accepted:
                point = trial
                yield point
            next_beta = min(beta * self.beta_growth, beta_max)
            if not accepted or _negligible(model.center, trial, tolerance):
                if self.inner.failure_is_convergence and not _held_back(model, trial):
                    return Termination.CONVERGED
                if next_beta == beta:
                    return Termination.STALLED
            beta = next_beta
        return Termination.MAX_STEPS

    def _first_beta(self, point: Point) -> float:
        """Invariant to the units of h and of x: the linear model reaches zero at h / ||gradient||."""
        log_value = math.log(abs(point.value) or 1.0)
        log_length = log_value - math.log(norm(point.gradient))
        return safe_exp(self.p * log_length - log_value - math.log(FIRST_PENALTY_SHARE))


def _negligible(old: Point, new: Point, tolerance: float) -> bool:
    flat = old.value - new.value <= tolerance * abs(old.value)
    return flat or norm(new.x - old.x) <= tolerance * norm(old.x)


def _held_back(model: ProximalModel, trial: Point) -> bool:
    """Whether the proximal term, rather than h's own curvature, kept the step short."""
    length = max(norm(trial.x - model.center.x), torch.finfo(trial.x.dtype).eps * norm(trial.x))
    return model.stiffness(length) * length > norm(model.center.gradient) / 2

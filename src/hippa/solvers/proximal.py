"""The HiPPA outer loop.

References
----------
The paper's Algorithm 1.
"""

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice

import torch
from torch import Tensor

from hippa.errors import check_above, check_integer, check_range
from hippa.problems.base import Point, Problem
from hippa.problems.sampling import RowSamples
from hippa.solvers.beta import Beta, BetaRule
from hippa.solvers.driver import Iterates, Meter, Stepped
from hippa.solvers.inexactness import Measured, ModelGapRule, Rule, estimate_gap
from hippa.solvers.model import InnerSolver, Memory, ProximalModel, natural_length
from hippa.solvers.result import BudgetSpent, OuterStep, Termination
from hippa.solvers.sampled_start import start_on_samples
from hippa.solvers.schedules import Schedule, check_schedule
from hippa.solvers.verification import find_lower_point
from hippa.utils.numerics import safe_exp, stiffness

# A step this many times the natural length shows an objective that is unbounded below.
RUNAWAY = 1e30
# With a budget of only a few steps, each must be a step on all the rows.
LEAST_STEPS_FOR_SAMPLES = 10


@dataclass
class State:
    """All that passes from one outer step to the next. `slope` and `distance` are the start's units."""

    beta: float
    first_beta: float
    slope: float
    distance: float
    step: int = 0
    longest_step: float = 0.0
    # Spent on refused steps since the last accepted one.
    evaluations: int = 0
    retries: int = 0
    memory: Memory = field(default_factory=dict)


class ProximalPoint:
    """Repeat x <- approximate argmin of h(y) + ||y - x||^p / (p beta), accepting only a decrease.

    The `inexactness` rule says when a step is good enough; with none, the inner solver's budget does.
    The solve has converged when a step lowers h, or moves x, by a share of at most `tolerance`
    (None: the dtype's precision) and the proximal term is not what holds it. See `BetaRule` for beta,
    and `StochasticProximalPoint` for `schedule`, which only mini-batches have.
    """

    def __init__(
        self,
        inner: InnerSolver,
        p: float = 3.0,
        beta: Beta = None,
        beta_growth: float = 1.0,
        beta_max: float | None = None,
        max_steps: int = 500,
        tolerance: float | None = None,
        beta_min: float | None = None,
        beta_adaptive: bool = False,
        inexactness: Rule | None = None,
        schedule: Schedule = None,
    ) -> None:
        self.schedule = check_schedule(schedule)
        self.inner, self.rule = inner, inexactness
        self.p = check_above("p", p, 1)
        self.beta_rule = BetaRule(
            beta, growth=beta_growth, adaptive=beta_adaptive, low=beta_min, high=beta_max
        )
        self.max_steps = check_integer("max_steps", max_steps)
        self.tolerance = None if tolerance is None else check_range("tolerance", tolerance)

    def check(self, start: Point) -> None:
        """Raise if the problem lacks what the parts need."""
        self.inner.choose(start)
        if self.rule is not None:
            self.rule.check(start)

    def begins_on_samples(self, problem: Problem) -> bool:
        """Whether `iterate` will try a few rows first."""
        return self._row_samples(problem) is not None

    def iterate(self, problem: Problem, x: Tensor) -> Iterates:
        samples, sampled = self._row_samples(problem), None
        if samples is not None:
            assert isinstance(problem, Meter)
            sampled = start_on_samples(self._steps_on_sample, problem, samples=samples, x0=x)
        if samples is None or sampled is None:
            return (yield from self.descend(problem, problem.evaluate(x), self.max_steps))
        yield sampled
        if samples.fits_every_direction(sampled.point):
            return (yield from self.descend(problem, sampled.point, self.max_steps - 1))
        return (yield from self._begin_again(problem, x, best=sampled.point))

    def descend(self, problem: Problem, point: Point, steps: int) -> Generator[Stepped, None, Termination]:
        """Up to that many outer steps from a point that has been evaluated, on all the rows."""
        state, first_value = self.start(point), point.value
        for _ in range(steps):
            stepped, termination = self.advance(problem, point, state)
            if stepped is not None:
                point = stepped.point
                yield stepped
            if termination is Termination.CONVERGED:
                stepped, termination = self._verify(problem, point, state, first_value)
                if stepped is not None:
                    point = stepped.point
                    yield stepped
            if termination is not None:
                return termination
        return Termination.MAX_STEPS

    def _begin_again(self, problem: Problem, x: Tensor, best: Point) -> Iterates:
        """The samples missed a direction. Their point stays the iterate until one from all rows beats it."""
        steps_left = self.max_steps - 1
        descent = self.descend(problem, problem.evaluate(x), steps_left)
        for stepped in descent:
            steps_left -= 1
            if stepped.point.value < best.value:
                yield stepped
                return (yield from descent)
        return (yield from self.descend(problem, best, steps_left))

    def _steps_on_sample(self, sample: Problem, point: Point) -> Iterator[Stepped | None]:
        state, termination = self.start(point), None
        while termination is None:
            stepped, termination = self.advance(sample, point, state)
            point = stepped.point if stepped else point
            yield stepped

    def start(self, point: Point, penalty_share: float | None = None) -> State:
        """An automatic first beta does not depend on the units of h or of x."""
        self.check(point)
        inner = self.inner.choose(point)
        norm, penalty_share = inner.norm(point, {}), penalty_share or inner.first_penalty_share
        slope, distance = norm.of_gradient(point.gradient) or 1.0, natural_length(point, norm)
        beta = self.beta_rule.first(
            safe_exp((self.p - 1) * math.log(distance) - math.log(slope * penalty_share))
        )
        return State(beta, beta, slope, distance)

    def advance(
        self, problem: Problem, point: Point, state: State, beta_factor: float = 1.0
    ) -> tuple[Stepped | None, Termination | None]:
        """One outer step: its result unless it was refused, and why to stop, if there is a reason.

        `beta_factor` scales beta for this step alone.
        """
        if not point.gradient.any():
            return None, Termination.CONVERGED
        inner = self.inner.choose(point)
        beta = state.beta * beta_factor
        model = ProximalModel(problem, point, p=self.p, beta=beta, norm=inner.norm(point, state.memory))
        model.evaluations, model.retries = state.evaluations, state.retries
        if self.beta_rule.is_automatic:
            model.least_beta = self.beta_rule.least(state.first_beta)
        stepped, termination = self._solve_model(model, inner, state)
        step = stepped and stepped.step
        state.step += 1
        state.longest_step = max(state.longest_step, step.step_length if step else 0)
        state.evaluations, state.retries = (0, 0) if step else (model.evaluations, model.retries + 1)
        trial = stepped.point if stepped else point
        hard = (step is None or step.retries > 0 or _missed(step)) and not _held_back(model, trial)
        state.beta = self.beta_rule.next(model.beta / beta_factor, state.first_beta, state.step, hard)
        state.beta = min(state.beta, max(model.trusted_beta, model.least_beta))
        # A norm with scales of its own changes its units on the way, and its objective is bounded below.
        if state.longest_step > RUNAWAY * state.distance and model.norm.scale is None:
            termination = Termination.DIVERGED
        elif termination is None and self._negligible(model, trial, state):
            held_back = _held_back(model, trial)
            if not (held_back and state.beta > model.beta):
                exhausted = not held_back and inner.failure_is_convergence(state.memory)
                stationary = exhausted or _flat(model, trial, state)
                termination = Termination.CONVERGED if stationary else Termination.STALLED
        return stepped, termination

    def _row_samples(self, problem: Problem) -> RowSamples | None:
        """Whoever sets beta or a rule is studying the iteration itself, and gets it on all the rows."""
        is_automatic = self.beta_rule.grows_freely and self.rule is None
        if not (self.inner.samples_rows and is_automatic and self.max_steps > LEAST_STEPS_FOR_SAMPLES):
            return None
        samples = problem.row_samples() if isinstance(problem, Meter) else None
        return samples if samples is not None and samples.sizes else None

    def _verify(
        self, problem: Problem, point: Point, state: State, first_value: float
    ) -> tuple[Stepped | None, Termination | None]:
        """Steps also vanish at a saddle, and where the variables' units differ widely. So look once more.

        A lower point is the next step, if beta may grow enough to allow it. Otherwise the solve has stalled.
        """
        norm = self.inner.choose(point).norm(point, state.memory)
        model = ProximalModel(problem, point, p=self.p, beta=state.beta, norm=norm)
        if (lower := find_lower_point(model, self.tolerance or 0.0, first_value - point.value)) is None:
            return None, Termination.CONVERGED
        while not model.improves(lower, point):
            state.step += 1
            beta = self.beta_rule.next(model.beta, state.first_beta, state.step, hard=False)
            if not beta > model.beta:
                return None, Termination.STALLED
            state.beta = model.beta = beta
        state.longest_step = max(state.longest_step, model.length(lower))
        if norm.scale is None:  # Otherwise the memory defines the norm, to which beta belongs.
            state.memory = {}
        decrease = point.value - model.value(lower)
        step = _outer_step(model, lower, decrease=decrease, gap=Measured(decrease, certified=False))
        return Stepped(lower, step), None

    def _solve_model(
        self, model: ProximalModel, inner: InnerSolver, state: State
    ) -> tuple[Stepped | None, Termination | None]:
        rule, best = self.rule, model.center
        values = [model.center.value]
        budget = rule.max_inner_steps if rule else inner.budget
        error = tolerance = termination = None
        model.rule_test = partial(self._allows, state)
        try:
            for point in islice(inner.points(model, state.memory), budget):
                if not model.improves(point, model.center):
                    continue
                best = point
                values.append(model.value(point))
                if rule is not None:
                    error = rule.error(model, point, estimate_gap(values))
                    tolerance = self._tolerance(rule, state, model.length(point))
                    if error.value <= tolerance:
                        break
        except BudgetSpent as spent:
            termination = spent.termination
        if best is model.center:
            return None, termination
        gap = error if error and isinstance(rule, ModelGapRule) else Measured(estimate_gap(values), False)
        step = _outer_step(model, best, decrease=values[0] - values[-1], gap=gap)
        if error is not None:
            step = replace(step, inexactness=error.value, tolerance=tolerance)
        return Stepped(best, step), termination

    def _tolerance(self, rule: Rule, state: State, length: float) -> float:
        return rule.tolerance(state.step, length, self.p, state.slope, state.distance)

    def _allows(self, state: State, model: ProximalModel, point: Point) -> bool:
        if (rule := self.rule) is None:
            return False
        return rule.error(model, point, math.inf).value <= self._tolerance(rule, state, model.length(point))

    def _negligible(self, model: ProximalModel, new: Point, state: State) -> bool:
        old = model.center
        tolerance = torch.finfo(old.x.dtype).eps if self.tolerance is None else self.tolerance
        # A minimizer at the origin has no size of its own to compare a step with.
        size = max(model.norm.of_step(old.x), math.sqrt(tolerance) * state.longest_step)
        return old.value - new.value <= tolerance * abs(old.value) or model.length(new) <= tolerance * size


def _outer_step(model: ProximalModel, point: Point, *, decrease: float, gap: Measured) -> OuterStep:
    return OuterStep(
        beta=model.beta,
        step_length=model.length(point),
        model_decrease=decrease,
        inner_evals=model.evaluations,
        retries=model.retries,
        gap=gap.value,
        gap_certified=gap.certified,
        inexactness=None,
        tolerance=None,
    )


def _missed(step: OuterStep) -> bool:
    return step.inexactness is not None and step.tolerance is not None and step.inexactness > step.tolerance


def _flat(model: ProximalModel, point: Point, state: State) -> bool:
    return model.norm.of_gradient(point.gradient) <= math.sqrt(torch.finfo(point.x.dtype).eps) * state.slope


def _held_back(model: ProximalModel, trial: Point) -> bool:
    """Whether the proximal term, rather than h's own curvature, kept the step short."""
    eps, slope = torch.finfo(trial.x.dtype).eps, model.norm.of_gradient(model.center.gradient)
    # A refused step counts as the shortest one that would change x.
    length = max(model.length(trial), eps * model.norm.of_step(trial.x))
    return stiffness(length, model.p, model.beta) * length > slope / 2

"""HiPPA on mini-batches: one proximal step on each. The paper's theory does not cover it."""

from copy import copy

from torch import Tensor

from hippa.errors import InputError
from hippa.problems.base import Point, Problem
from hippa.solvers.batches import Batches
from hippa.solvers.beta import AUTOMATIC_GROWTH
from hippa.solvers.driver import Iterates, committed
from hippa.solvers.inner.automatic import Automatic
from hippa.solvers.proximal import ProximalPoint, State
from hippa.solvers.result import Termination
from hippa.solvers.schedules import cosine_factor

# The first step goes at most this share of the way to where the loss's linear model reaches zero.
FIRST_STEP_SHARE = 0.1
INNER_STEPS = 10  # Of L-BFGS by default: half of `minimize`'s, since the next batch is another function.


def first_state(loop: ProximalPoint, point: Point) -> State:
    """The state in which to begin on this batch."""
    return loop.start(point, FIRST_STEP_SHARE ** (1 - loop.p))


def raise_automatic_beta(loop: ProximalPoint, state: State, point: Point) -> None:
    """A first batch whose loss was near zero gave far too small a beta, which a later batch corrects."""
    if abs(point.value) > 2 * state.slope * state.distance:
        fresh = first_state(loop, point)
        state.slope, state.distance = fresh.slope, fresh.distance
        state.first_beta = max(state.first_beta, fresh.beta)
    state.beta = state.first_beta


class StochasticProximalPoint:
    """The steps of `hippa.HiPPA`, for a job with `batch_size`.

    The proximal term is all that keeps a step from fitting its batch alone, so the default growth of beta
    does not apply. A schedule shortens the steps as it would lower a learning rate.

    References
    ----------
    Asi and Duchi (2019). Stochastic (approximate) proximal point methods.
    """

    def __init__(self, loop: ProximalPoint) -> None:
        if loop.tolerance is not None:
            raise InputError("One batch cannot show that a solve has converged. Remove optimizer.tolerance.")
        self.max_steps, self.schedule = loop.max_steps, loop.schedule
        self._loop = loop = copy(loop)
        if isinstance(loop.inner, Automatic):
            loop.inner = loop.inner.with_default_steps(INNER_STEPS)
        if loop.beta_rule.growth == AUTOMATIC_GROWTH and not loop.beta_rule.adaptive:
            loop.beta_rule = copy(loop.beta_rule)
            loop.beta_rule.growth = 1.0

    def iterate(self, problem: Problem, x: Tensor) -> Iterates:
        assert isinstance(problem, Batches)
        loop, rule, state = self._loop, self._loop.beta_rule, None
        is_automatic = rule.given is None and rule.schedule is None and rule.growth == 1
        for step in range(self.max_steps):
            batch = problem.draw()
            if not (point := batch.evaluate(x)).is_finite:
                return Termination.DIVERGED
            if state is None or not state.step:  # A batch with no gradient tells nothing.
                state = first_state(loop, point)
            elif is_automatic:
                raise_automatic_beta(loop, state, point)
            state.memory = {}  # Curvature that was learnt on another batch would mislead.
            # A step's length goes as beta to the power of 1 / (p - 1).
            factor = cosine_factor(step, self.max_steps, problem) ** (loop.p - 1) if self.schedule else 1.0
            stepped = loop.advance(batch, point, state, beta_factor=factor)[0] if factor else None
            committed(point)  # As in a training loop, batch norm and dropout see each batch once.
            x = stepped.point.x if stepped else x
            yield x
        return Termination.MAX_STEPS

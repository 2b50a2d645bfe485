"""Strong baselines that the paper leaves out."""

import math

import torch
from torch import Tensor

from hippa.errors import InputError, check_above, check_integer, check_range
from hippa.problems.base import Point, Problem
from hippa.problems.residual_objective import ResidualPoint
from hippa.solvers.direct import Adam
from hippa.solvers.driver import Iterates
from hippa.solvers.inner.linearization import Linearization, scaled_norm, weight_floor
from hippa.solvers.model import Memory, ProximalModel
from hippa.solvers.result import Termination
from hippa.solvers.torch_loop import warm_up_torch_optim
from hippa.utils.numerics import norm


class CosineAdam(Adam):
    """Adam whose learning rate falls to zero along half a cosine, over `max_steps`.

    References
    ----------
    Loshchilov and Hutter (2017). SGDR: Stochastic gradient descent with warm restarts.
    """

    def rate(self, step: int) -> float:
        return self.lr * (1 + math.cos(math.pi * step / self.max_steps)) / 2


class GeometricSubgradient:
    """Step k has length lr * decay^k. On sharp objectives that converges linearly.

    References
    ----------
    Davis, Drusvyatskiy, MacPhee and Paquette (2018). Subgradient methods for sharp weakly convex functions.
    """

    takes_batches = True

    def __init__(self, lr: float, decay: float, max_steps: int) -> None:
        self.lr, self.decay = check_above("lr", lr), check_range("decay", decay, 0, 1)
        self.max_steps = check_integer("max_steps", max_steps)

    def iterate(self, problem: Problem, x: Tensor) -> Iterates:
        for step in range(self.max_steps):
            point = problem.evaluate(x)
            if not point.gradient.any():
                return Termination.CONVERGED
            x = point.x - self.lr * self.decay**step / norm(point.gradient) * point.gradient
            yield x
        return Termination.MAX_STEPS


class LBFGS:
    """`torch.optim.LBFGS` with its strong Wolfe search, one iteration at a time.

    References
    ----------
    Liu and Nocedal (1989). On the limited memory BFGS method for large scale optimization.
    """

    def __init__(self, lr: float, history_size: int, max_steps: int) -> None:
        self.lr, self.history_size = check_above("lr", lr), check_integer("history_size", history_size)
        self.max_steps = check_integer("max_steps", max_steps)
        warm_up_torch_optim()

    def iterate(self, problem: Problem, x: Tensor) -> Iterates:
        parameter = x.clone()
        optimizer = torch.optim.LBFGS(
            [parameter],
            lr=self.lr,
            max_iter=1,
            max_eval=26,  # The start, and the 25 trials that torch gives a line search by default.
            tolerance_grad=0,
            tolerance_change=0,
            history_size=self.history_size,
            line_search_fn="strong_wolfe",
        )
        seen = [problem.evaluate(x)]

        def current() -> Point:
            # Each call of `step` asks again for the point it ended on. One long call would not.
            for point in seen:
                if torch.equal(point.x, parameter):
                    return point
            seen.append(problem.evaluate(parameter.clone()))
            return seen[-1]

        def closure() -> float:
            point = current()
            parameter.grad = point.gradient
            return point.value

        for _ in range(self.max_steps):
            optimizer.step(closure)
            previous, point = seen[0], current()
            if point.value >= previous.value:
                return Termination.STALLED
            seen[:] = [point]
            yield point
        return Termination.MAX_STEPS


class IRLS:
    """Iteratively reweighted least squares: jump to the majorizer's minimum, with no proximal term.

    On nonlinear residuals it takes every Gauss-Newton step in full, with the weights that ours would use.

    References
    ----------
    Holland and Welsch (1977). Robust regression using iteratively reweighted least-squares.
    """

    def __init__(self, max_steps: int) -> None:
        self.max_steps = check_integer("max_steps", max_steps)

    def check(self, start: Point) -> None:
        """Raise if the problem has no majorizer."""
        if start.curvature is None and not isinstance(start, ResidualPoint):
            raise InputError(
                "IRLS needs a majorizer, which this problem or model lacks. Use optimizer=hippa."
            )

    def iterate(self, problem: Problem, x: Tensor) -> Iterates:
        previous = math.inf
        for _ in range(self.max_steps):
            point = problem.evaluate(x)
            if isinstance(point, ResidualPoint):
                return (yield from self._gauss_newton(problem, point))
            assert point.curvature is not None
            if previous - point.value <= torch.finfo(x.dtype).eps * abs(point.value):
                return Termination.CONVERGED
            previous = point.value
            curvature, gradient = point.curvature(), point.gradient.double()
            factor, singular = torch.linalg.cholesky_ex(curvature)
            if singular:
                step = gradient @ torch.linalg.pinv(curvature, hermitian=True)
            else:
                step = torch.cholesky_solve(gradient.T, factor).T
            x = x - step.to(x.dtype)
            yield x
        return Termination.MAX_STEPS

    def _gauss_newton(self, problem: Problem, point: Point) -> Iterates:
        memory: Memory = {}
        for _ in range(self.max_steps):
            if not point.is_finite:
                return Termination.DIVERGED
            assert isinstance(point, ResidualPoint)
            scaled = scaled_norm(point.residuals.column_sizes)
            model = ProximalModel(problem, point, p=2, beta=math.inf, norm=scaled)
            linearization = Linearization(model, point, weight_floor(point, memory))
            forecast = linearization.minimum(math.inf)
            if forecast.gain <= linearization.rounding:
                return Termination.STALLED if linearization.is_singular else Termination.CONVERGED
            point = linearization.visit(forecast.x)
            yield point
        return Termination.MAX_STEPS

"""The fast inner solver: an exact proximal step on the least-squares majorizer, extrapolated."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from hippa.errors import InputError, check_flag, check_integer
from hippa.problems.base import Point
from hippa.problems.quadratic import quadratic_step
from hippa.solvers.model import InnerSolver, Memory, ProximalModel


class ReweightedLeastSquares(InnerSolver):
    """Minimize majorizer + proximal term, then try a secant step through the last two such steps.

    The plain step lowers Q by construction. The secant step (Anderson mixing of depth one) removes
    its slowest error component, and gives way to the plain step if it does not lower Q.

    References
    ----------
    Anderson (1965). Iterative procedures for nonlinear integral equations.
    """

    def __init__(self, extrapolate: bool = True, steps: int = 1) -> None:
        self.extrapolate = check_flag("inner.extrapolate", extrapolate)
        self.budget = check_integer("inner.steps", steps)

    def choose(self, start: Point) -> InnerSolver:
        if start.curvature is None:
            raise InputError("This problem has no least-squares majorizer. Use the inner solver lbfgs.")
        return self

    def failure_is_convergence(self, memory: Memory) -> bool:
        return not memory.get("overflowed")

    def points(self, model: ProximalModel, memory: Memory) -> Iterator[Point]:
        point = model.center
        while True:
            step = majorizer_step(model, point)
            plain = point.x + step
            secant = _secant(step, plain, memory) if self.extrapolate and "step" in memory else None
            memory.update(step=step, plain=plain)
            if secant is None or not model.improves(trial := model.evaluate(secant), point):
                if secant is not None:
                    model.retries += 1
                trial = model.evaluate(plain)
                if not model.improves(trial, point):
                    memory["overflowed"] = not trial.is_finite
                    return
            point = trial
            yield point


def majorizer_step(model: ProximalModel, point: Point) -> Tensor:
    """From `point` to the minimizer of its majorizer plus the proximal term."""
    assert point.curvature is not None
    curvature = point.curvature()
    # Rounding can leave a singular H slightly indefinite, and then it would not majorize.
    curvature.diagonal().mul_(1 + 4 * torch.finfo(point.x.dtype).eps)
    if point is model.center:
        return quadratic_step(point.gradient, curvature, model.p, model.beta)
    back = (model.center.x - point.x).double()
    gradient_at_center = point.gradient + back @ curvature
    return (back + quadratic_step(gradient_at_center, curvature, model.p, model.beta)).to(point.x.dtype)


def _secant(step: Tensor, plain: Tensor, memory: Memory) -> Tensor | None:
    change = step - memory["step"]
    mixing = float((change * step).sum() / change.square().sum())
    # Steps that grow give a positive or undefined value, and going back would only undo progress.
    return plain - mixing * (plain - memory["plain"]) if -math.inf < mixing < 0 else None

"""L-BFGS for functions with kinks."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from hippa.errors import check_integer
from hippa.problems.base import Point
from hippa.solvers.inner.line_search import dot, escape_kink, weak_wolfe
from hippa.solvers.model import InnerSolver, Memory, ProximalModel, natural_length
from hippa.utils.numerics import norm

MAX_DENSE = 1000  # Variables up to which the whole BFGS matrix is cheap: 8 MB.
DEFAULT_HISTORY = 20  # The upper end of what Nocedal and Wright advise.
# `reach` is the length of recent steps: the longest, discounted by this for each step since.
REACH_DECAY = 0.95
# The short memory is given up after this many steps, or once its line searches average over two trials.
MAX_SHORT_STEPS = 300
EXTRA_TRIALS = 30  # On top of those two, since the first searches must find the scale.


class QuasiNewton(InnerSolver):
    """L-BFGS with a weak Wolfe search, which keeps its curvature from one outer step to the next.

    A short memory is fastest towards a cone's tip, but cannot follow a valley in which many kinks meet.
    So with `history=None` it starts with 20 pairs, and up to 1000 variables it turns to the whole BFGS
    matrix once that is slow. When the search fails, a bundle of nearby gradients looks for a way on.

    References
    ----------
    Lewis and Overton (2013). Nonsmooth optimization via quasi-Newton methods.
    """

    def __init__(self, steps: int = 20, history: int | None = None) -> None:
        self.budget = check_integer("inner.steps", steps)
        self.history = None if history is None else check_integer("inner.history", history)

    def failure_is_convergence(self, memory: Memory) -> bool:
        return memory.get("consistent", True)

    def points(self, model: ProximalModel, memory: Memory) -> Iterator[Point]:
        point = model.center
        while norm(gradient := model.gradient(point)):
            spent = model.evaluations
            direction = _direction(
                gradient.flatten().double(), memory, model.center.precondition or torch.clone
            )
            if direction is None:
                length = memory.get("length") or natural_length(point)
                trial = weak_wolfe(model, point, -length / norm(gradient) * gradient)
            else:
                trial = weak_wolfe(model, point, direction.to(point.x).view(point.x.shape))
            if trial is None:
                model.retries += 1
                memory.update(inverse=None, pairs=[], steps=MAX_SHORT_STEPS)
                # A remembered length may be too short to change parameters of low precision.
                if direction is not None or memory.pop("length", None):
                    continue
                if (trial := _escape(model, point, memory)) is None:
                    return
            memory["steps"] = memory.get("steps", 0) + 1
            memory["trials"] = memory.get("trials", 0) + model.evaluations - spent
            move = trial.x - point.x
            change = model.gradient(trial) - gradient
            self._learn(move.flatten().double(), change.flatten().double(), memory)
            memory.update(length=norm(move), reach=max(norm(move), REACH_DECAY * memory.get("reach", 0)))
            point = trial
            yield point

    def _learn(self, move: Tensor, change: Tensor, memory: Memory) -> None:
        curvature = dot(move, change)
        if not max(1e-14 * norm(move) * norm(change), 1e-290) < curvature < math.inf:
            return
        short = memory["steps"] <= MAX_SHORT_STEPS and memory["trials"] <= 2 * memory["steps"] + EXTRA_TRIALS
        if self.history or len(move) > MAX_DENSE or short:
            pairs = [*memory.get("pairs", []), [move, change, curvature]]
            memory["pairs"] = pairs[-(self.history or DEFAULT_HISTORY) :]
            return
        inverse = memory.get("inverse")
        if inverse is None:
            # A step that jammed on a kink is far too short, and BFGS shrinks its matrix faster than it grows.
            length = max(curvature / norm(change), memory.get("reach", 0))
            inverse = torch.diag(torch.full_like(move, length / norm(change)))
        image = inverse @ change
        half = ((1 + dot(change, image) / curvature) / 2 * move - image) / curvature
        memory["inverse"] = torch.addmm(inverse, torch.stack([move, half], 1), torch.stack([half, move]))


def _direction(gradient: Tensor, memory: Memory, precondition: Callable[[Tensor], Tensor]) -> Tensor | None:
    if memory.get("inverse") is not None:
        return -(memory["inverse"] @ gradient)
    if not (pairs := memory.get("pairs")):
        return None
    direction, shares = -gradient, []
    for move, change, curvature in reversed(pairs):
        shares.append(float(move @ direction) / curvature)
        direction.sub_(change, alpha=shares[-1])
    _, change, curvature = pairs[-1]
    size = norm(change)
    scale = curvature / size / size / dot(change / size, precondition(change / size))
    direction = precondition(direction) * scale
    for move, change, curvature in pairs:
        direction.add_(move, alpha=shares.pop() - float(change @ direction) / curvature)
    return direction


def _escape(model: ProximalModel, point: Point, memory: Memory) -> Point | None:
    scale = max(norm(point.x), memory.get("reach", 0)) or natural_length(point)
    radius = math.sqrt(torch.finfo(point.x.dtype).eps) * scale
    trial, memory["consistent"] = escape_kink(model, point, radius)
    return trial

"""The fast inner solver: an exact proximal step on the least-squares majorizer, extrapolated."""

import math

import numpy as np
import torch
from scipy.optimize import brentq
from torch import Tensor

from hippa.errors import InputError
from hippa.problems.base import Point
from hippa.solvers.model import ProximalModel, safe_exp


class ReweightedLeastSquares:
    """Minimize majorizer + proximal term, then try a secant step through the last two such steps.

    The plain step lowers Q by construction. The secant step (Anderson mixing of depth one) removes
    its slowest error component, and gives way to the plain step if it does not lower Q.
    """

    failure_is_convergence = True

    def __init__(self, extrapolate: bool = True) -> None:
        self.extrapolate = extrapolate

    def step(self, model: ProximalModel, memory: dict[str, Tensor]) -> Point:
        step = majorizer_step(model)
        plain = model.center.x + step
        secant = self._secant(step, plain, memory) if self.extrapolate and memory else None
        memory.update(step=step, plain=plain)
        if secant is not None:
            point = model.problem.evaluate(secant)
            if model.accepts(point):
                return point
        return model.problem.evaluate(plain)

    @staticmethod
    def _secant(step: Tensor, plain: Tensor, memory: dict[str, Tensor]) -> Tensor | None:
        change = step - memory["step"]
        mixing = float((change * step).sum() / change.square().sum())
        # Steps that grow give a positive or undefined value, and going back would only undo progress.
        return plain - mixing * (plain - memory["plain"]) if -math.inf < mixing < 0 else None


def majorizer_step(model: ProximalModel) -> Tensor:
    """The d that minimizes <g, d> + <d H, d> / 2 + ||d||^p / (p beta).

    It is -g (H + lambda I)^-1, where lambda = ||d||^(p - 2) / beta: one scalar root in H's eigenbasis.
    """
    center = model.center
    if center.curvature is None:
        raise InputError("This problem has no least-squares majorizer. Use optimizer=hippa_p3.")
    curvature = center.curvature()
    # Rounding can leave a singular H slightly indefinite, and then it would not majorize.
    curvature.diagonal().mul_(1 + 4 * torch.finfo(center.x.dtype).eps)
    if not curvature.isfinite().all():
        return torch.full_like(center.x, torch.nan)
    spectrum, basis = torch.linalg.eigh(curvature)
    spectrum = spectrum.clamp_min(spectrum[-1] * len(spectrum) * torch.finfo(torch.float64).eps)
    gradient = center.gradient.double() @ basis
    energy, eigenvalues = gradient.square().sum(0).cpu().numpy(), spectrum.cpu().numpy()
    if not energy.any():
        return torch.zeros_like(center.x)

    def excess(log_length: float) -> float:
        """Falls strictly for every p > 1, and is zero at the step's own length."""
        shifted = eigenvalues + model.stiffness(safe_exp(log_length))
        return math.log(max(float(np.linalg.norm(np.sqrt(energy) / shifted)), 1e-300)) - log_length

    # The step is no longer than with no proximal term. `excess` floors it at 1e-300 = exp(-690.8).
    longest = math.log(np.linalg.norm(np.sqrt(energy) / eigenvalues)) + 1
    stiffness = model.stiffness(math.exp(brentq(excess, -695.0, longest, xtol=1e-12, maxiter=500)))
    return (-(gradient / (spectrum + stiffness)) @ basis.T).to(center.x.dtype)

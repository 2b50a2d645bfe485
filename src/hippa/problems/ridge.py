"""Choosing a ridge term from the data.

References
----------
Golub, Heath and Wahba (1979). Generalized cross-validation as a method for choosing a good ridge parameter.
"""

import torch
from torch import Tensor


def cross_validated_ridge(source: Tensor, target: Tensor, weights: Tensor, intercept: bool) -> float:
    """The penalty whose weighted ridge fit has the least generalized cross-validation error."""
    source, target, weights = source.double(), target.double(), weights.double()
    rows = len(source)
    if intercept and weights.any():
        shares = weights / weights.sum()
        source, target = source - shares @ source, target - shares @ target
    weighted = source * (weights / rows)[:, None]
    spectrum, basis = torch.linalg.eigh(weighted.T @ source)
    spectrum = spectrum.clamp_min(0)
    energy = (basis.T @ (weighted.T @ target)).square().sum(1)
    total = float(weights @ target.square().sum(1) / rows)
    _, penalty = least_gcv_error(spectrum, energy, total=total, rows=rows - int(intercept))
    return penalty


def least_gcv_error(spectrum: Tensor, energy: Tensor, *, total: float, rows: float) -> tuple[float, float]:
    """The least generalized cross-validation error, and the penalty that has it.

    `spectrum` is the Gram matrix's, `energy` the cross-moments' along it, and `total` that of the targets.
    """
    if not spectrum.any():
        return total / max(rows, 1) ** 2, 0.0
    # The grid reaches low enough for columns whose units differ by many orders of magnitude.
    penalties = spectrum.mean() * torch.logspace(-14, 3, 69, dtype=torch.float64, device=spectrum.device)
    shifted = spectrum + penalties[:, None]
    explained = (energy * (shifted + penalties[:, None]) / shifted.square()).sum(1)
    degrees_of_freedom = rows - (spectrum / shifted).sum(1)
    error = (total - explained).clamp_min(0) / degrees_of_freedom.square()
    # The estimate is 0 / 0 for a fit that interpolates.
    error[degrees_of_freedom < 1] = torch.inf
    return float(error.min()), float(penalties[error.argmin()])

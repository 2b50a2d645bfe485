"""Choosing a ridge term from the data.

References
----------
Golub, Heath and Wahba (1979). Generalized cross-validation as a method for choosing a good ridge parameter.
"""

import torch
from torch import Tensor

from hippa.utils.blocks import row_blocks


def cross_validated_ridge(source: Tensor, target: Tensor, weights: Tensor, intercept: bool) -> float:
    """The penalty whose weighted ridge fit has the least generalized cross-validation error."""
    rows, weights = len(source), weights.double()
    # In blocks, since float64 copies of all the rows would be most of a large job's memory.
    blocks = list(row_blocks(rows, source.shape[1] + target.shape[1]))
    shares = weights / weights.sum() if intercept and weights.any() else torch.zeros_like(weights)
    source_mean = sum(shares[block] @ source[block].double() for block in blocks)
    target_mean = sum(shares[block] @ target[block].double() for block in blocks)
    gram = weights.new_zeros(source.shape[1], source.shape[1])
    cross_moments, total = weights.new_zeros(source.shape[1], target.shape[1]), 0.0
    for block in blocks:
        centred_source = source[block].double() - source_mean
        centred_target = target[block].double() - target_mean
        weighted = centred_source * (weights[block] / rows)[:, None]
        gram += weighted.T @ centred_source
        cross_moments += weighted.T @ centred_target
        total += float(weights[block] @ centred_target.square().sum(1) / rows)
    spectrum, basis = torch.linalg.eigh(gram)
    spectrum = spectrum.clamp_min(0)
    energy = (basis.T @ cross_moments).square().sum(1)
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

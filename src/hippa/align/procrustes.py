"""The best rotation between weighted pairs."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor


def weighted_procrustes(blocks: Iterable[tuple[Tensor, Tensor, Tensor]]) -> tuple[np.ndarray, np.ndarray]:
    """The orthogonal weight and the bias of least weighted squared error, in float64.

    The weight has orthonormal columns, or rows if the target is the narrower side.

    Parameters
    ----------
    blocks : iterable of (source, target, weights)
    """
    moments = torch.zeros((), dtype=torch.float64)
    for source, target, weights in blocks:
        moments = moments + (_with_ones(target).T @ (_with_ones(source) * weights[:, None])).double()
    moments = moments / moments[-1, -1]
    source_mean, target_mean = moments[-1, :-1], moments[:-1, -1]
    weight = nearest_orthogonal(moments[:-1, :-1] - torch.outer(target_mean, source_mean))
    return weight.numpy(), (target_mean - weight @ source_mean).numpy()


def nearest_orthogonal(matrices: Tensor) -> Tensor:
    """The orthogonal factor of each matrix's polar decomposition."""
    left, _, right = torch.linalg.svd(matrices, full_matrices=False)
    return left @ right


def _with_ones(rows: Tensor) -> Tensor:
    return torch.cat([rows, torch.ones_like(rows[:, :1])], 1)

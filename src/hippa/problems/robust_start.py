"""What the nonlinear problems' starts use to keep a few wild rows from deciding them."""

import torch
from torch import Tensor

USUAL_MULTIPLE = 3.0  # Of the median length. A normal number passes it once in 23 times.
WHITENING_ROUNDS = 3  # The first sees the long rows in full, and the later ones hardly at all.
LEAST_VARIANCE = 1e-12  # Directions with less than this share of the largest variance count as empty.


def clipped(rows: Tensor, multiple: float = USUAL_MULTIPLE) -> Tensor:
    """The rows, with none longer than this multiple of the median of those that are not zero."""
    lengths = torch.linalg.vector_norm(rows, dim=1, keepdim=True)
    if not lengths.any():
        return rows
    return rows * (multiple * lengths[lengths > 0].median() / lengths).clamp_max(1)


def whitening(rows: Tensor) -> Tensor:
    """A matrix that gives the rows an equal spread in every direction, whatever the longest of them do.

    References
    ----------
    Maronna (1976). Robust M-estimators of multivariate location and scatter.
    """
    whiten = torch.eye(rows.shape[1]).to(rows)
    for _ in range(WHITENING_ROUNDS):
        bounded = clipped(rows @ whiten, multiple=1)
        variances, axes = torch.linalg.eigh(bounded.T @ bounded / len(rows))
        whiten = whiten @ (
            axes * torch.where(variances > LEAST_VARIANCE * variances[-1], variances.rsqrt(), 0)
        )
    return whiten

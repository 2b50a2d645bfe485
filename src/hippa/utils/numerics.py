"""Small helpers that keep high powers and long sums within a float's range."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

MAX_EXPONENT = 700.0  # exp overflows float64 near 709.8.


def safe_exp(exponent: float) -> float:
    """exp, held inside the range of a float: powers of a high order p overflow easily."""
    return math.exp(min(max(exponent, -MAX_EXPONENT), MAX_EXPONENT))


def norm(x: Tensor) -> float:
    """The Euclidean norm of all the entries, summed in float64."""
    return float(torch.linalg.vector_norm(x, dtype=torch.float64))


def stiffness(length: float, p: float, beta: float) -> float:
    """length^(p - 2) / beta: the proximal term's gradient is this times the step. J_p(0) = 0."""
    return safe_exp((p - 2) * math.log(length) - math.log(beta)) if length else 0.0


def penalty(length: float, p: float, beta: float) -> float:
    """length^p / (p beta)."""
    return stiffness(length, p, beta) * length * length / p


def nearest_orthogonal(matrices: Tensor) -> Tensor:
    """The orthogonal factor of each matrix's polar decomposition."""
    left, _, right = torch.linalg.svd(matrices, full_matrices=False)
    return left @ right


def as_tensor(array: np.ndarray) -> Tensor:
    """In float64. Arrays from files may be read-only, or of a type that torch lacks."""
    return torch.from_numpy(np.require(array, np.float64, ["C", "W"]))


def flat_array(tensor: Tensor) -> np.ndarray:
    """Its entries in float64, on the CPU. They may share the tensor's memory."""
    is_plain = tensor.is_cpu and not tensor.requires_grad  # Forcing triples the cost for a small tensor.
    return tensor.numpy(force=not is_plain).astype(np.float64, copy=False).ravel()


def shaped_like(flat: np.ndarray, like: Tensor) -> Tensor:
    """A flat float64 array as a tensor of the other's shape, dtype and device."""
    tensor = torch.from_numpy(flat if like.ndim == 1 else flat.reshape(like.shape))
    return tensor if like.dtype is torch.float64 and like.is_cpu else tensor.to(like)


def floating(values: Any) -> Tensor:
    """A floating-point tensor as it is, and anything else as a float64 tensor."""
    is_float = isinstance(values, Tensor) and values.is_floating_point()
    return values if is_float else as_tensor(np.asarray(values))

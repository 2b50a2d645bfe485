"""How near predictions are to their targets."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

# Retrieval is quadratic in the rows, and its scores compare only at equal gallery sizes.
MAX_GALLERY = 2000


def r_squared(prediction: Tensor, target: Tensor) -> float:
    return float(1 - (prediction - target).square().sum() / (target - target.mean(0)).square().sum())


def top1(prediction: Tensor, target: Tensor) -> float:
    """The share of predictions whose nearest target by cosine is their own, or equal to it."""
    rows = torch.linspace(0, len(target) - 1, min(len(target), MAX_GALLERY)).round().long()
    prediction, target = prediction[rows], target[rows]
    nearest = (prediction @ normalize(target, eps=torch.finfo(target.dtype).tiny).T).argmax(1)
    return float((target[nearest] == target).all(1).double().mean())

"""Losses on the norm of each row's residual."""

from hippa.losses.anisotropic import Anisotropic, DiagonalWeight
from hippa.losses.base import RadialLoss, ScaledLoss
from hippa.losses.capped import SQC
from hippa.losses.classical import MSE, Cauchy, Huber, PseudoHuber, Welsch

__all__ = [
    "MSE",
    "SQC",
    "Anisotropic",
    "Cauchy",
    "DiagonalWeight",
    "Huber",
    "PseudoHuber",
    "RadialLoss",
    "ScaledLoss",
    "Welsch",
]

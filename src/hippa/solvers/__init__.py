"""The parts from which `hippa.minimize` and `hippa.HiPPA` are built."""

from hippa.solvers.inexactness import MetricRule, ModelGapRule, ResidualRule
from hippa.solvers.inner.bregman import BregmanGradient
from hippa.solvers.inner.gauss_newton import GaussNewton
from hippa.solvers.inner.quasi_newton import QuasiNewton
from hippa.solvers.inner.reweighted import ReweightedLeastSquares
from hippa.solvers.inner.subgradient import DecayingSubgradient
from hippa.solvers.inner.torch_optimizer import AdamWithRetries, TorchOptimizer
from hippa.solvers.model import InnerSolver
from hippa.solvers.result import Termination
from hippa.solvers.tolerances import Geometric, Summable, Superlinear

__all__ = [
    "AdamWithRetries",
    "BregmanGradient",
    "DecayingSubgradient",
    "GaussNewton",
    "Geometric",
    "InnerSolver",
    "MetricRule",
    "ModelGapRule",
    "QuasiNewton",
    "ResidualRule",
    "ReweightedLeastSquares",
    "Summable",
    "Superlinear",
    "Termination",
    "TorchOptimizer",
]

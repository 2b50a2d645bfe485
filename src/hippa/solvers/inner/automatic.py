"""The default inner solver."""

from hippa.problems.base import Point
from hippa.solvers.inner.quasi_newton import QuasiNewton
from hippa.solvers.inner.reweighted import ReweightedLeastSquares
from hippa.solvers.model import InnerSolver


class Automatic(ReweightedLeastSquares):
    """Reweighted least squares where the problem has a majorizer, and L-BFGS elsewhere."""

    def choose(self, start: Point) -> InnerSolver:
        return QuasiNewton() if start.curvature is None else self

"""The default inner solver."""

from hippa.errors import check_flag
from hippa.problems.base import Point
from hippa.solvers.inner.quasi_newton import QuasiNewton
from hippa.solvers.inner.reweighted import ReweightedLeastSquares
from hippa.solvers.model import InnerSolver


class Automatic(ReweightedLeastSquares):
    """Reweighted least squares where the problem has a majorizer, and L-BFGS elsewhere.

    Parameters
    ----------
    extrapolate : bool
        For reweighted least squares.
    steps : int, optional
        Inner steps in each outer step. By default each solver has its own number.
    sample : bool, optional
        False keeps a solve from beginning on a sample of the rows. By default it does so where that pays.
    """

    def __init__(
        self, extrapolate: bool = True, steps: int | None = None, sample: bool | None = None
    ) -> None:
        super().__init__(extrapolate, 1 if steps is None else steps)
        self._quasi_newton = QuasiNewton() if steps is None else QuasiNewton(steps)
        self.samples_rows = sample is None or check_flag("inner.sample", sample)

    def choose(self, start: Point) -> InnerSolver:
        return self._quasi_newton if start.curvature is None else self

"""Samples of a problem's rows, and the tests of whether a sample may speak for them all."""

import math
from typing import Protocol, Self

import torch
from torch import Tensor

from hippa.losses import RadialLoss
from hippa.problems.base import Point, Problem

ROWS_PER_COLUMN = 8  # In the first sample. With fewer, a fit may follow the wrong pairs.
LEAST_ROWS = 512  # A smaller sample is no faster.
GROWTH = 8  # From one sample to the next, so that all but the last cost little.
LARGEST_SHARE = 1 / 6  # A larger sample saves too little beside a pass over all the rows.
# A row with more leverage than this has some direction nearly to itself. The mean is 1 / ROWS_PER_COLUMN.
MAX_LEVERAGE = 0.5
# A row is fitted well if its residual is within a multiple of a quantile that right pairs surely fill.
WELL_FITTED_QUANTILE = 0.2
WELL_FITTED_MULTIPLE = 3.0
# In every direction, the well fitted rows must hold this much of what their number would suggest.
LEAST_COVERAGE = 1 / 3
STANDARD_ERRORS = 3  # A sample's gain is believed beyond this many, which chance gives once in 700 times.


class MeanOverRows(Problem, Protocol):
    """A problem whose objective is the mean of a loss over its rows."""

    source: Tensor
    loss: RadialLoss

    def on_rows(self, rows: Tensor) -> Self:
        """The same objective over these rows alone."""


class RowSamples:
    """Growing samples of a problem. They depend on nothing but its size, so a solve is repeatable."""

    def __init__(self, problem: MeanOverRows) -> None:
        self._problem = problem
        self.rows, columns = problem.source.shape
        self.sizes: list[int] = []
        size = max(ROWS_PER_COLUMN * columns, LEAST_ROWS)
        while size <= LARGEST_SHARE * self.rows:
            self.sizes.append(size)
            size *= GROWTH

    def draw(self, size: int, seed: int) -> MeanOverRows:
        """One random row from each of `size` equal stretches, so that sorted rows are sampled fairly."""
        offsets = torch.rand(size, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
        rows = ((torch.arange(size) + offsets) * (self.rows / size)).long().clamp_max(self.rows - 1)
        return self._problem.on_rows(rows.to(self._problem.source.device))

    def is_representative(self, sample: MeanOverRows) -> bool:
        """Whether many of its rows carry each direction. A fit would follow a lone row, right or wrong."""
        factor = _cholesky(sample.source.T @ sample.source)
        if factor is None:
            return False
        whitened = torch.linalg.solve_triangular(factor.to(sample.source), sample.source.T, upper=False)
        return float(whitened.square().sum(0).max()) <= MAX_LEVERAGE

    def is_surely_lower(self, point: Point, than: Point) -> bool:
        """From two passes over one sample: whether the objective of all the rows is lower too."""
        assert point.residual_norms is not None and than.residual_norms is not None
        profile = self._problem.loss.profile
        gains = profile(than.residual_norms.double()) - profile(point.residual_norms.double())
        return than.value - point.value > STANDARD_ERRORS * float(gains.std()) / len(gains) ** 0.5

    def fits_every_direction(self, point: Point) -> bool:
        """From a pass over all the rows: whether those that are fitted well carry every direction.

        If they do not, the samples missed some rows that alone say how a direction is mapped.
        """
        assert point.residual_norms is not None
        source, norms = self._problem.source, point.residual_norms
        typical = norms.kthvalue(math.ceil(WELL_FITTED_QUANTILE * len(norms))).values
        is_fitted = norms <= WELL_FITTED_MULTIPLE * typical
        fitted, others = (rows.T @ rows for rows in (source[is_fitted], source[~is_fitted]))
        least = LEAST_COVERAGE * float(is_fitted.double().mean())
        return _cholesky(fitted - least * (fitted + others)) is not None


def _cholesky(gram: Tensor) -> Tensor | None:
    """None unless it is positive definite, apart from columns of zeros."""
    factor, failed = torch.linalg.cholesky_ex(gram.double() + torch.diag(gram.diagonal() == 0))
    return None if failed else factor

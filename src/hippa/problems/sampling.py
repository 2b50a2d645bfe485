"""Samples of a problem's rows, and the tests of whether a sample may speak for them all."""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from hippa.problems.base import Point

if TYPE_CHECKING:
    from hippa.problems.distillation import Distillation

# The first sample has this many rows for each column. With fewer, a fit may follow the wrong pairs.
ROWS_PER_COLUMN, LEAST_ROWS = 8, 512
# Each sample has this many times the rows of the last, and at most this share of all. More saves little.
GROWTH, LARGEST_SHARE = 8, 1 / 6
# A row with more leverage than this has some direction nearly to itself. The mean is 1 / ROWS_PER_COLUMN.
MAX_LEVERAGE = 0.5
# A row is fitted well if its residual is within this multiple of this quantile of all.
WELL_FITTED_QUANTILE, WELL_FITTED_MULTIPLE = 0.2, 3.0
# In every direction, the well fitted rows must hold this much of what their number would suggest.
LEAST_COVERAGE = 1 / 3


class RowSamples:
    """Growing samples of a `Distillation`. They depend on nothing but its size, so a solve is repeatable."""

    def __init__(self, problem: "Distillation") -> None:
        self._problem = problem
        self.rows, columns = problem.source.shape
        self.sizes: list[int] = []
        size = max(ROWS_PER_COLUMN * columns, LEAST_ROWS)
        while size <= LARGEST_SHARE * self.rows:
            self.sizes.append(size)
            size *= GROWTH

    def draw(self, size: int, seed: int) -> "Distillation":
        """One random row from each of `size` equal stretches, so that sorted rows are sampled fairly."""
        offsets = torch.rand(size, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
        rows = ((torch.arange(size) + offsets) * (self.rows / size)).long().clamp_max(self.rows - 1)
        return self._problem.on_rows(rows.to(self._problem.source.device))

    def is_representative(self, sample: "Distillation") -> bool:
        """Whether many of its rows carry each direction. A fit would follow a lone row, right or wrong."""
        factor = _cholesky(sample.source.T @ sample.source)
        if factor is None:
            return False
        whitened = torch.linalg.solve_triangular(factor.to(sample.source), sample.source.T, upper=False)
        return float(whitened.square().sum(0).max()) <= MAX_LEVERAGE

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

"""Subsets of the rows, of which one may be clean where the outliers mislead every fit of them all."""

import math
from collections.abc import Iterator

import numpy as np

from hippa.fitting.inliers import majority
from hippa.problems.residuals import Jacobian, Residuals

CENTRAL_SHARE = 0.75  # Outliers that share a leverage of 1 stand out while they are fewer than the rest.


def subsets(residuals: Residuals) -> Iterator[np.ndarray]:
    """The rows of least leverage, and the first and the last, since wrong readings often come in a run."""
    jacobian, rows = residuals.jacobian, len(residuals.values)
    if not isinstance(jacobian, np.ndarray):
        return
    count = majority(residuals)
    leverages = np.square(np.linalg.qr(jacobian).Q).reshape(rows, -1).sum(1)
    yield np.argsort(leverages)[: max(math.floor(CENTRAL_SHARE * rows), count)]
    yield np.arange(count)
    yield np.arange(rows - count, rows)


class SomeRows(Residuals):
    """Those rows of the `whole`, whose Jacobian is a matrix."""

    def __init__(self, whole: Residuals, rows: np.ndarray) -> None:
        super().__init__(whole.x, whole.values[rows], whole.eps)
        self.whole, self._rows = whole, rows

    def differentiate(self) -> Jacobian:
        by_row = self.whole.jacobian.reshape(*self.whole.values.shape, -1)
        return by_row[self._rows].reshape(self.values.size, -1)

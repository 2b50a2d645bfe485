"""One side's rows, in its own principal coordinates."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from hippa.errors import InputError
from hippa.matching.centred import centred_side
from hippa.utils.arrays import row_hashes
from hippa.utils.blocks import row_blocks

SAMPLE_ROWS = 6000  # Rows of each side that the map is learned from. Its cost is quadratic in them.
MAX_DIRECTIONS = 256  # Two models hardly share any finer ones.
# Fewer distinct rows have no shape to speak of.
MIN_ROWS = 100
# A direction with less than this share of the largest variance is rounding noise, or a dead unit.
LEAST_VARIANCE = 1e-6
# A row is shortened to this many median lengths, so that no outlier sets the mean or a scale.
MAX_LENGTH = 4.0


class Cloud:
    """A side, centred and turned to the principal directions of its rows at unit length.

    Attributes
    ----------
    sample : ndarray
        Distinct rows, in an order that means nothing.
    coordinates : Tensor of shape (rows, directions)
        Of all the rows, in units of a typical row's length.
    variances : Tensor
        Along each direction, of rows of unit length.
    """

    def __init__(self, name: str, array: np.ndarray, rng: np.random.Generator) -> None:
        rows = np.sort(rng.permutation(len(array))[:SAMPLE_ROWS])
        _, firsts = np.unique(row_hashes(array, rows), return_index=True)
        self.sample = rows[firsts]
        require_rows(name, len(self.sample))
        self._side = centred_side(name, array, self.sample)
        some = self._side.take(self.sample).double()
        self._unit = float(some.norm(dim=1).median())
        some = _shortened(some / self._unit)
        self._mean = some.mean(0)
        variances, basis = torch.linalg.eigh(torch.atleast_2d(torch.cov(normalize(some - self._mean).T)))
        count = int((variances > LEAST_VARIANCE * variances[-1]).sum().clamp(1, MAX_DIRECTIONS))
        self.variances, self._basis = variances.flip(0)[:count].float(), basis.flip(1)[:, :count]
        every_row = np.arange(len(array))
        self.coordinates = torch.cat([self._project(every_row[block]) for block in row_blocks(*array.shape)])
        self._mean_direction = normalize(self.coordinates[self.sample]).mean(0)

    def __len__(self) -> int:
        return len(self.coordinates)

    def directions(self, rows: np.ndarray, count: int, whitening: float = 0.0) -> Tensor:
        """These rows along the leading directions, at unit length.

        A `whitening` of 1 makes the variances equal.
        """
        centred = normalize(self.coordinates[rows]) - self._mean_direction
        return normalize(centred[:, :count] * self.variances[:count] ** (-whitening / 2))

    def to_vectors(self, coordinates: Tensor) -> np.ndarray:
        """Points with these coordinates, in the side's own space."""
        return ((coordinates.double() @ self._basis.T + self._mean) * self._unit).numpy() + self._side.centre

    def _project(self, rows: np.ndarray) -> Tensor:
        return ((_shortened(self._side.take(rows).double() / self._unit) - self._mean) @ self._basis).float()


def require_rows(name: str, distinct_rows: int) -> None:
    """Refuse a side that is too small to have a shape."""
    if distinct_rows < MIN_ROWS:
        raise InputError(
            f"The {name} has {distinct_rows} distinct rows, and aligning without pairs needs {MIN_ROWS} at "
            "least. Thousands are better."
        )


def _shortened(rows: Tensor) -> Tensor:
    return rows * (MAX_LENGTH / rows.norm(dim=1, keepdim=True)).clamp_max(1)

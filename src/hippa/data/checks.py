"""Checks on arrays that may be too large to copy."""

import numpy as np

from hippa.errors import InputError

BLOCK_SIZE = 1_000_000
MAX_COLUMNS, MAX_ROWS = 8192, 50_000_000


def require_finite(array: np.ndarray, name: str) -> None:
    """Refuse a matrix with NaN or infinity, and say in which row."""
    rows = max(BLOCK_SIZE // array.shape[1], 1)
    for start in range(0, len(array), rows):
        finite = np.isfinite(array[start : start + rows])
        if not finite.all():
            raise InputError(
                f"{name} has NaN or infinity, first in row {start + finite.all(1).argmin()} "
                "(counting from 0). Mend or drop those rows."
            )


def require_size(array: np.ndarray) -> None:
    """Refuse a matrix that is beyond the aligner's limits."""
    require_shape(*array.shape)


def require_shape(rows: int, columns: int) -> None:
    """The aligner's limits: its work is cubic in the columns, and it keeps a few numbers for each row."""
    if columns > MAX_COLUMNS:
        raise InputError(
            f"the vectors have {columns} dimensions, and the limit is {MAX_COLUMNS}. "
            "If they are transposed, give one row per pair; otherwise reduce the dimension first."
        )
    if rows > MAX_ROWS:
        raise InputError(f"there are {rows:,} rows, and the limit is {MAX_ROWS:,}. Fit on a part of them.")

"""Checks and passes on arrays that may be too large to copy."""

import mmap
from typing import Any

import numpy as np

from hippa.errors import InputError

BLOCK_SIZE = 1_000_000
MAX_COLUMNS, MAX_ROWS = 8192, 50_000_000


def require_finite(array: np.ndarray, name: str) -> None:
    """Refuse a matrix with NaN or infinity, and say in which row."""
    rows = max(BLOCK_SIZE // array.shape[1], 1)
    for start in range(0, len(array), rows):
        finite = np.isfinite(array[start : start + rows])
        release_pages(array)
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


def row_hashes(array: np.ndarray, rows: np.ndarray, seed: int = 0) -> np.ndarray:
    """A 64-bit number for each of these rows, which equal rows share.

    Adapters store some, so it must not change.
    """
    odd_factors = np.random.default_rng(seed).integers(2**63, size=array.shape[1], dtype=np.uint64) * 2 + 1
    hashes, size = np.zeros(len(rows), np.uint64), max(BLOCK_SIZE // array.shape[1], 1)
    for start in range(0, len(rows), size):
        bits = array[rows[start : start + size]].astype(np.float64).view(np.uint64)
        hashes[start : start + size] = (bits ^ (bits >> 32)) @ odd_factors
        release_pages(array)
    return hashes


def release_pages(array: np.ndarray) -> None:
    """Let go of what has been read of a read-only mapped file, which would count as the process's memory."""
    owner: Any = array
    while isinstance(owner.base, np.ndarray):
        owner = owner.base
    if getattr(owner, "mode", None) == "r" and hasattr(mmap, "MADV_DONTNEED") and owner.base is not None:
        owner.base.madvise(mmap.MADV_DONTNEED)

"""Passes over arrays that are too large to copy whole."""

from collections.abc import Iterator

# Numbers in one block. 16 MB in float64 keeps memory flat, and is enough for fast matrix products.
BLOCK_SIZE = 2_000_000


def row_blocks(rows: int, width: int, *, min_rows: int = 1) -> Iterator[slice]:
    """Slices that cover the rows, for work that holds `width` numbers for each row."""
    size = max(BLOCK_SIZE // width, min_rows)
    return (slice(start, start + size) for start in range(0, rows, size))

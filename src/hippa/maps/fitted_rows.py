"""What an adapter remembers of the rows that it was fitted on, so that `hippa evaluate` knows them again.

A hash knows a row only bit for bit. A sketch, which is a few random projections of its direction, also knows
it after it was rounded, quantized or normalized.
"""

import numpy as np

from hippa.utils.arrays import release_pages, row_hashes
from hippa.utils.blocks import row_blocks
from hippa.utils.scores import unit_rows

SKETCH_SIZE = 16  # They keep a distance to within about a fifth.
# A row is a fitted one if it is nearer to one than this share of what parts the fitted rows from each other.
SAME_ROW = 0.2
SPACING_ROWS = 300  # Enough for a median.


def sketches_of(array: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """One sketch for each of these rows. Adapters store some, so it must not change."""
    raw = np.random.PCG64(0).random_raw((array.shape[1], SKETCH_SIZE))
    projection = (raw / 2.0**63 - 1) * np.sqrt(3 / SKETCH_SIZE)
    sketches = np.empty((len(rows), SKETCH_SIZE), np.float16)
    for block in row_blocks(len(rows), array.shape[1]):
        sketches[block] = unit_rows(array[rows[block]].astype(np.float64)) @ projection
        release_pages(array)
    return sketches


def has_sketch(array: np.ndarray, rows: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """Whether each of these rows is, up to rounding, one of those with the `fitted` sketches."""
    from scipy.spatial import KDTree  # Applying an adapter should not wait for it.

    distinct = np.unique(fitted, axis=0)
    if len(distinct) < 2:  # Rows that all point one way cannot be told apart, so any may be a fitted one.
        return np.full(len(rows), len(distinct) == 1)
    tree = KDTree(distinct)
    spacings, _ = tree.query(distinct[:: max(len(distinct) // SPACING_ROWS, 1)], k=[2])
    reach = SAME_ROW * np.median(spacings)
    distances, _ = tree.query(sketches_of(array, rows), distance_upper_bound=reach, workers=-1)
    return np.isfinite(distances)


def has_hash(array: np.ndarray, rows: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """Whether each of these rows has one of the `fitted` hashes, as it is or in a narrower type.

    Text has only enough digits to give a float32 back, and is read as float64.
    """
    is_known = np.zeros(len(rows), bool)
    dtypes = [dtype for dtype in (np.float16, np.float32) if np.dtype(dtype).itemsize < array.itemsize]
    for block in row_blocks(len(rows), array.shape[1]):
        vectors = array[rows[block]]
        with np.errstate(over="ignore"):
            for version in (vectors, *map(vectors.astype, dtypes)):
                is_known[block] |= np.isin(row_hashes(version, np.arange(len(version))), fitted)
        release_pages(array)
    return is_known

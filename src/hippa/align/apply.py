"""`hippa apply`."""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hippa.data.formats.read import read_vectors
from hippa.data.formats.vectors import Request
from hippa.data.formats.write import require_writable_format, write_vectors
from hippa.errors import InputError
from hippa.maps import Map
from hippa.maps.storage import load_with_details

# Numbers in one block of rows.
BLOCK_SIZE = 4_000_000


def apply(
    adapter_path: Path, vectors_path: Path, out: Path, id_column: str | None, column: str | None = None
) -> None:
    """Map a file's vectors with a saved adapter, and write them to `out` with their ids."""
    require_writable_format(out)
    if out.resolve() == vectors_path.resolve():
        raise InputError(f"{out} is the input, and would be lost. Choose another --out.")
    if vectors_path.resolve() in out.resolve().parents:
        raise InputError(f"{out} would be taken for one of the input's shards. Choose another --out.")
    adapter, details = load_with_details(adapter_path)
    vectors = read_vectors(vectors_path, Request("source", False, id_column, column, own_flag="--column"))
    print(vectors.summary)
    values, ids = vectors.values, None if vectors.counting else vectors.ids
    fitted_names = details.get("source_columns", details.get("feature_names", np.empty(0))).tolist()
    if vectors.names and vectors.names != fitted_names and set(vectors.names) == set(fitted_names):
        values = values[:, [vectors.names.index(name) for name in fitted_names]]
    if values.shape == (adapter.source_dim, 1) and ids is None:
        values = values.T  # One vector alone.
    dtype = np.float32 if values.dtype.itemsize <= 4 else np.float64
    write_vectors(out, (block.astype(dtype) for block in mapped_blocks(adapter, values)), len(values), ids)
    for note in vectors.notes:
        print(f"warning: {note}", file=sys.stderr)
    if ids is not None and out.suffix.lower() == ".npy":
        print("warning: An .npy file has no ids. The rows keep their order.", file=sys.stderr)
    print(f"Wrote {len(values):,} vectors of {adapter.target_dim} dimensions to {out}")


def mapped_blocks(adapter: Map, vectors: np.ndarray) -> Iterator[np.ndarray]:
    """The mapped vectors, a block of rows at a time, so that a memory-mapped file may be of any size."""
    if vectors.shape[1] != adapter.source_dim:
        hint = (
            "Transpose them." if len(vectors) == adapter.source_dim else "Give vectors from the source model."
        )
        raise InputError(
            f"The adapter takes {adapter.source_dim} dimensions, and the vectors have {vectors.shape[1]}. "
            f"{hint}"
        )
    rows = max(BLOCK_SIZE // max(adapter.source_dim, adapter.target_dim), 1)
    return (adapter(vectors[start : start + rows]) for start in range(0, len(vectors), rows))

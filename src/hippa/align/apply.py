"""`hippa apply`."""

import sys
from pathlib import Path

import numpy as np

from hippa.align.adapter import Adapter
from hippa.data.formats.read import read_vectors
from hippa.data.formats.vectors import Request
from hippa.data.formats.write import require_writable_format, write_vectors
from hippa.errors import InputError


def apply(
    adapter_path: Path, vectors_path: Path, out: Path, id_column: str | None, column: str | None = None
) -> None:
    """Map a file's vectors with a saved adapter, and write them to `out` with their ids."""
    require_writable_format(out)
    if out.resolve() == vectors_path.resolve():
        raise InputError(f"{out} is the input, and would be lost. Choose another --out.")
    if vectors_path.resolve() in out.resolve().parents:
        raise InputError(f"{out} would be taken for one of the input's shards. Choose another --out.")
    adapter = Adapter.load(adapter_path)
    vectors = read_vectors(vectors_path, Request("source", False, id_column, column, own_flag="--column"))
    print(vectors.summary)
    values, ids = vectors.values, None if vectors.counting else vectors.ids
    if values.shape == (adapter.weight.shape[1], 1) and ids is None:
        values = values.T  # One vector alone.
    dtype = np.float32 if values.dtype.itemsize <= 4 else np.float64
    write_vectors(out, (block.astype(dtype) for block in adapter.apply(values)), len(values), ids)
    for note in vectors.notes:
        print(f"warning: {note}", file=sys.stderr)
    if ids is not None and out.suffix.lower() == ".npy":
        print("warning: An .npy file has no ids. The rows keep their order.", file=sys.stderr)
    print(f"Wrote {len(values):,} vectors of {len(adapter.bias)} dimensions to {out}")

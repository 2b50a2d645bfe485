"""`hippa apply`: map a file's vectors with a saved adapter, and write them with their ids."""

from argparse import Namespace

import numpy as np

from hippa.errors import InputError, warn
from hippa.formats.read import read_vectors
from hippa.formats.vectors import Request
from hippa.formats.write import require_writable_format, write_vectors
from hippa.maps import Map
from hippa.maps.adapter import Adapter
from hippa.utils.blocks import row_blocks


def run(args: Namespace) -> int:
    """It maps a block of rows at a time, so that a memory-mapped file may be of any size."""
    out = args.out
    require_writable_format(out)
    if out.resolve() == args.vectors.resolve():
        raise InputError(f"{out} is the input, and would be lost. Choose another --out.")
    if args.vectors.resolve() in out.resolve().parents:
        raise InputError(f"{out} would be taken for one of the input's shards. Choose another --out.")
    adapter = Adapter.load(args.adapter)
    request = Request("source", id_column=args.id_column, column=args.column, column_flag="--column")
    vectors = adapter.in_fitted_order(read_vectors(args.vectors, request))
    print(vectors.summary)

    fitted, values = adapter.map, vectors.values
    ids = None if vectors.counting else vectors.ids
    if values.shape == (fitted.source_dim, 1) and ids is None:
        values = values.T  # One vector alone.
    _require_width(fitted, values)
    dtype = np.float32 if values.dtype.itemsize <= 4 else np.float64
    blocks = row_blocks(len(values), max(fitted.source_dim, fitted.target_dim))
    write_vectors(out, (fitted(values[rows]).astype(dtype) for rows in blocks), rows=len(values), ids=ids)

    for warning in adapter.warnings + vectors.notes:
        warn(warning)
    if ids is not None and out.suffix.lower() == ".npy":
        warn("An .npy file has no ids. The rows keep their order.")
    print(f"Wrote {len(values):,} vectors of {fitted.target_dim} dimensions to {out}")
    return 0


def _require_width(fitted: Map, values: np.ndarray) -> None:
    rows, width = values.shape
    if width != fitted.source_dim:
        hint = "Transpose them." if rows == fitted.source_dim else "Give vectors from the source model."
        raise InputError(
            f"The adapter takes {fitted.source_dim} dimensions, and the vectors have {width}. {hint}"
        )

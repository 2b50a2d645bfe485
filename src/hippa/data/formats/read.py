"""One door to every format."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from hippa.data.checks import require_finite, require_size
from hippa.data.formats.arrays import read_numpy, read_safetensors, read_torch
from hippa.data.formats.delimited import read_delimited, read_word_vectors
from hippa.data.formats.records import read_json_lines, read_parquet
from hippa.data.formats.vectors import Request, Vectors, counts_rows
from hippa.errors import InputError

READERS: dict[str, Callable[[Path, Request], Vectors]] = {
    **dict.fromkeys([".npy", ".npz"], read_numpy),
    ".safetensors": read_safetensors,
    **dict.fromkeys([".pt", ".pth"], read_torch),
    **dict.fromkeys([".parquet", ".pq"], read_parquet),
    **dict.fromkeys([".jsonl", ".ndjson"], read_json_lines),
    **dict.fromkeys([".csv", ".tsv"], read_delimited),
    **dict.fromkeys([".txt", ".vec", ".w2v"], read_word_vectors),
}


def read_vectors(name: str | Path, request: Request, limited: bool = False) -> Vectors:
    """A finite matrix of numbers, which is memory-mapped if the file is an .npy."""
    path = Path(name).expanduser()
    if not path.is_file():
        raise InputError(f"The file {path.absolute()} was not found. Check the {request.side}'s path.")
    try:
        vectors = _reader(path)(path, request)
        values = vectors.values
        if values.dtype.kind not in "fiub" or values.ndim not in (1, 2) or values.size == 0:
            raise InputError(
                f"the {request.side} has shape {values.shape} and type {values.dtype}. "
                "Give a matrix of real numbers with one row per pair."
            )
        values = np.asarray(values).reshape(len(values), -1)
        if limited:
            require_size(values)
        require_finite(values, f"the {request.side}")
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    notes = vectors.notes
    if vectors.ids is None and _starts_with_ids(values[:1000].astype(np.float64)):
        notes = [
            *notes,
            "its first column looks like an id, and was taken as a feature. Drop it if it is one.",
        ]
    return replace(vectors, values=values, notes=[f"{path}: {note}" for note in notes])


def _starts_with_ids(values: np.ndarray) -> bool:
    whole = (values == values.round()).all(0)
    stands_out = whole[0] and whole.mean() <= 0.5 and len(np.unique(values[:, 0])) >= 10
    return values.shape[1] > 1 and bool(stands_out or counts_rows(values[:, 0]))


def _reader(path: Path) -> Callable[[Path, Request], Vectors]:
    with path.open("rb") as file:
        if file.read(6) == b"\x93NUMPY":
            return read_numpy
        file.seek(0)
        zipped = file.read(2) == b"PK"
    if reader := READERS.get(path.suffix.lower(), read_numpy if zipped else None):
        return reader
    raise InputError(f"its format is not known. Use one of {' '.join(READERS)}.")

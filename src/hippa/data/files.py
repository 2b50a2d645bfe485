"""Pairs from a user's .npy and .npz files."""

import hashlib
import zlib
from dataclasses import replace
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from hippa.data.pairs import Dataset, Pairs, hold_out
from hippa.errors import InputError


def files(
    rng: np.random.Generator, source: str | None, target: str | None = None, test_share: float = 0.2
) -> Dataset:
    if source is None:
        raise InputError("No file is named. Set data.source, and data.target if it is another file.")
    data = hold_out(read_pairs(str(source), None if target is None else str(target)), test_share, rng)
    return replace(data, digest=digest(*(str(name) for name in (source, target) if name is not None)))


def digest(*names: str) -> str:
    total = hashlib.sha256()
    for name in names:
        with Path(name).expanduser().open("rb") as file:
            total.update(hashlib.file_digest(file, "sha256").digest())
    return total.hexdigest()[:16]


def read_pairs(source: str | Path, target: str | Path | None = None) -> Pairs:
    """Read two files, or one .npz with the arrays `source` and `target`."""
    alone = target is None
    return Pairs(_matrix(source, "source", alone), _matrix(target or source, "target", alone))


def _matrix(name: str | Path, side: str, holds_both: bool) -> np.ndarray:
    path = Path(name).expanduser()
    array = _load(path, side, holds_both)
    if array.dtype.kind not in "fiub" or array.ndim not in (1, 2) or array.size == 0:
        raise InputError(
            f"The {side} in {path} has shape {array.shape} and type {array.dtype}. "
            "Give a matrix of real numbers with one row per pair."
        )
    array = array.reshape(len(array), -1).astype(np.float64)
    bad_rows = np.flatnonzero(~np.isfinite(array).all(axis=1))
    if len(bad_rows):
        raise InputError(
            f"The {side} in {path} has NaN or infinity in {len(bad_rows)} row(s), first in row "
            f"{bad_rows[0]} (counting from 0). Mend or drop those pairs."
        )
    return array


def _load(path: Path, side: str, holds_both: bool) -> np.ndarray:
    if not path.is_file():
        raise InputError(f"The file {path.absolute()} was not found. Check data.{side}.")
    try:
        with path.open("rb") as file:
            loaded = np.load(file, allow_pickle=False)
            if isinstance(loaded, np.ndarray):
                if not holds_both:
                    return loaded
                found = "one array"
            elif side in loaded.files:
                return loaded[side]
            elif len(loaded.files) == 1 and not holds_both:
                return loaded[loaded.files[0]]
            else:
                found = f"the arrays {loaded.files}"
    except (ValueError, EOFError, BadZipFile, zlib.error) as error:
        raise InputError(
            f"{path} is not a whole .npy or .npz file of numbers. Save it again with numpy.save."
        ) from error
    raise InputError(
        f"{path} holds {found}. Give one .npz with arrays named 'source' and 'target', "
        "or one file for each side as data.source and data.target."
    )

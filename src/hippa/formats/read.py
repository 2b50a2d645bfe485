"""One door to every format."""

import errno
import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from hippa.errors import InputError
from hippa.formats.choose import choose_vectors
from hippa.formats.containers import compression_of, concatenate, shards_in, unpack
from hippa.formats.detect import detect
from hippa.formats.table import ReadOptions, Table, counts_rows
from hippa.formats.vectors import Request, Vectors
from hippa.utils.arrays import require_finite, require_shape

# A zip of gzipped shards has two layers. More are a mistake, or an archive that holds itself.
MAX_COMPRESSION_LAYERS = 2
SAMPLED_ROWS = 200  # Rows on which the first column is tested for being an id.
MIN_ID_VALUES = 10  # With fewer distinct values, a column of whole numbers is a flag or a quantized feature.
OUT_OF_MEMORY = (
    "there is not enough memory to read it. Allow more, or save it as .npy, which is not loaded whole."
)


def read_vectors(name: str | Path, request: Request, limited: bool = False) -> Vectors:
    """Read the vectors and ids of a file, or a folder of shards. `limited` applies the aligner's limits."""
    return read_sides(name, [request], limited)[0]


def read_sides(name: str | Path, requests: Sequence[Request], limited: bool = False) -> list[Vectors]:
    """Like `read_vectors`, for several sets of vectors from one reading of the file."""
    path = Path(name).expanduser()
    if not (path.is_file() or path.is_dir()):
        raise InputError(f"The file {path.absolute()} was not found. Check the {requests[0].side}'s path.")
    wanted = frozenset(request.column or request.side for request in requests)
    options = ReadOptions(wanted, any(request.id_column for request in requests), limited)
    try:
        with np.errstate(all="ignore"):  # Bad numbers get a message of our own.
            table = _read_table(path, options)
            return [_checked(choose_vectors(table, request), request, path, limited) for request in requests]
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (MemoryError, RuntimeError, OSError) as error:
        if not _is_out_of_memory(error):
            raise
        raise InputError(f"{path}: {OUT_OF_MEMORY}") from error


def _read_table(path: Path, options: ReadOptions, layers: int = 0) -> Table:
    if path.is_dir():
        shards = {str(shard.relative_to(path)): shard for shard in shards_in(path)}
        tables = {}
        for name, shard in shards.items():
            try:
                is_empty = len(shards) > 1 and not shard.stat().st_size
                tables[name] = Table([]) if is_empty else _read_table(shard, options, layers)
            except InputError as error:
                raise InputError(f"{name}: {error}" if len(shards) > 1 else str(error)) from error
        return concatenate(tables)
    if codec := compression_of(path):
        if layers == MAX_COMPRESSION_LAYERS:
            raise InputError("it is compressed several times over. Unpack it first.")
        # A memory-mapped file stays readable after it is deleted.
        with tempfile.TemporaryDirectory(prefix="hippa-", ignore_cleanup_errors=True) as folder:
            with _as_damage(codec):
                unpack(path, codec, Path(folder))
            return _read_table(Path(folder), options, layers + 1)
    found = detect(path)
    if found.is_ours:
        return found.read(path, options)
    with _as_damage(found.name):
        return found.read(path, options)


@contextmanager
def _as_damage(format_name: str) -> Iterator[None]:
    """Libraries raise errors of any type on a damaged file. A lack of memory or disk is not its fault."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if _is_out_of_memory(error) or getattr(error, "errno", None) in (errno.ENOSPC, errno.EACCES):
            raise
        cause = (str(error) or type(error).__name__).splitlines()[0][:100]
        raise InputError(
            f"it is not a whole {format_name} file ({cause!a}). Is it cut short? Save it again."
        ) from error


def _is_out_of_memory(error: Exception) -> bool:
    pattern = r"bad_alloc|allocat(e|ion) (memory|error)|not enough memory|(start new|launch worker) thread"
    return isinstance(error, MemoryError) or bool(re.search(pattern, str(error), re.I))


def _checked(vectors: Vectors, request: Request, path: Path, limited: bool) -> Vectors:
    if limited:
        require_shape(*vectors.values.shape)
    require_finite(vectors.values, f"the {request.side}")
    notes = list(vectors.notes)
    if vectors.ids is None and _starts_with_ids(vectors.values[:SAMPLED_ROWS].astype(np.float64)):
        notes.append("its first column looks like an id, and was taken as a feature. Drop it if it is one.")
    return replace(
        vectors, notes=[f"{path}: {note}" for note in notes], summary=f"Read {path}: {vectors.summary}."
    )


def _starts_with_ids(values: np.ndarray) -> bool:
    is_whole = (values == values.round()).all(0)
    stands_out = is_whole[0] and is_whole.mean() <= 0.5 and len(np.unique(values[:, 0])) >= MIN_ID_VALUES
    return values.shape[1] > 1 and bool(stands_out or counts_rows(values[:, 0]))

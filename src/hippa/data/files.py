"""Pairs from a user's files."""

import hashlib
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from hippa.data.formats.read import read_vectors
from hippa.data.formats.vectors import Request, Vectors
from hippa.data.pairs import Dataset, Origin, Pairs, hold_out
from hippa.errors import InputError


def files(
    rng: np.random.Generator,
    source: str | None,
    target: str | None = None,
    test_share: float = 0.2,
    id_column: str | None = None,
    for_weighting: bool = False,
) -> Dataset:
    if source is None:
        raise InputError("No file is named. Set data.source, and data.target if it is another file.")
    pairs, origin = read_pairs(str(source), None if target is None else str(target), id_column, for_weighting)
    origin = replace(origin, digest=_digest(*(str(name) for name in (source, target) if name is not None)))
    return replace(hold_out(pairs, test_share, rng), origin=origin)


def read_pairs(
    source: str | Path, target: str | Path | None = None, id_column: str | None = None, limited: bool = False
) -> tuple[Pairs, Origin]:
    """From two files, or one that holds `source` and `target`. Rows are joined by id if both have ids."""
    left, right = (
        read_vectors(
            name,
            Request(side, target is None, None if id_column is None else str(id_column)),
            limited,
        )
        for side, name in (("source", source), ("target", target or source))
    )
    notes = list(dict.fromkeys(left.notes + right.notes))
    if target is not None and left.ids and right.ids and not _only_counts(left, right):
        return _join(left.values, left.ids, right.values, right.ids, notes)
    named = [side.ids for side in (left, right) if side.ids and not side.counting]
    if named and target is not None:
        notes.append("Only one file has ids, so the rows were paired in their order.")
    rows = np.arange(len(left.values))
    return Pairs(left.values, right.values), Origin(rows, rows, named[0] if named else None, notes)


def _only_counts(left: Vectors, right: Vectors) -> bool:
    """One file may count from 0 and the other from 1, and a join would then be off by a row."""
    if (
        left.counting != right.counting
        and left.ids != right.ids
        and set(left.ids or ()) == set(right.ids or ())
    ):
        raise InputError(
            "One file's index counts its rows, and the other's is shuffled. "
            "Give --id-column (data.id_column) "
            "the index's name or number to join by it, or 'none' to pair the rows in their order."
        )
    return left.counting or right.counting


def _join(
    source: np.ndarray, source_ids: list[str], target: np.ndarray, target_ids: list[str], notes: list[str]
) -> tuple[Pairs, Origin]:
    left, right = Counter(source_ids), Counter(target_ids)
    skipped = {"": "empty"} if "" in left or "" in right else {}
    for name in filter(None, dict.fromkeys(source_ids + target_ids)):
        if left[name] > 1 or right[name] > 1:
            skipped[name] = "duplicate"
        elif not (left[name] and right[name]):
            skipped[name] = f"unmatched, only in the {'source' if left[name] else 'target'}"
    for reason, count in Counter(skipped.values()).items():
        examples = [name for name, own in skipped.items() if own == reason][:5]
        notes.append(f"{count} id(s) were left out as {reason}: {', '.join(map(repr, examples))}.")
    places = {name: row for row, name in enumerate(target_ids)}
    source_rows = np.array([row for row, name in enumerate(source_ids) if name not in skipped], dtype=int)
    if len(source_rows) < 2:
        raise InputError(
            f"The files share fewer than 2 unique ids (the first are {source_ids[0]!r} and "
            f"{target_ids[0]!r}). "
            "Name the id with --id-column (data.id_column), or give 'none' there to pair the rows in "
            "their order."
        )
    ids = [source_ids[row] for row in source_rows]
    target_rows = np.array([places[name] for name in ids])
    return Pairs(source[source_rows], target[target_rows]), Origin(
        source_rows, target_rows, ids, notes, skipped
    )


def _digest(*names: str) -> str:
    paths = [Path(name).expanduser().resolve() for name in names]
    versions = [(path.stat().st_ctime_ns, path.stat().st_size) for path in paths]
    with ThreadPoolExecutor() as pool:
        parts = list(pool.map(_file_digest, paths, versions))
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]


@lru_cache(16)
def _file_digest(path: Path, version: tuple[int, int]) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()

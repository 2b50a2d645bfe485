"""Which source row goes with which target row: by order, by id, or by a list of pairs."""

import csv
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from hippa.data.pairs import Origin
from hippa.errors import InputError
from hippa.formats.table import DISTINCT_SHARE
from hippa.formats.text import lines_of, open_text
from hippa.formats.vectors import ID_FLAG, Vectors
from hippa.utils.csv_text import from_cell

MAX_EXAMPLES = 5  # Ids that a message names. skipped_ids.csv has them all.
DUPLICATE = -1
ID_REMEDY = f"Name the id with {ID_FLAG}, or give 'none' there to pair the rows in their order."


def pair_rows(source: Vectors, target: Vectors, is_one_file: bool) -> Origin:
    """Join the rows by id if both sides have ids, and otherwise pair them in their order."""
    if source.ids and target.ids and not _only_counts(source, target):
        is_reordered = source.ids != target.ids and set(source.ids) == set(target.ids)
        if is_reordered or not is_one_file:
            return _join_by_id(source.ids, target.ids)
    origin = unjoined(source, target)
    ids = origin.ids or origin.target_ids
    notes = []
    if ids and not is_one_file:
        notes.append("Only one file has ids, so the rows were paired in their order.")
    return replace(origin, ids=ids, notes=notes)


def unjoined(source: Vectors, target: Vectors) -> Origin:
    """Every row of each side, with its own ids, as the files have them."""
    source_ids, target_ids = (None if side.counting else side.ids for side in (source, target))
    source_rows, target_rows = np.arange(len(source.values)), np.arange(len(target.values))
    return Origin(source_rows, target_rows, ids=source_ids, notes=[], target_ids=target_ids)


def listed_pairs(path: str | Path, source: Vectors, target: Vectors, least: int = 2) -> Origin:
    """The pairs in a two-column list of ids. Where a side has no ids, its row numbers from 0 serve."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"The file {path.absolute()} was not found. Check the path of the list of pairs.")
    try:
        listed = _read_two_columns(path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    sides = {"source": rows_by_id(source), "target": rows_by_id(target)}
    if listed and not any(name in rows for name, rows in zip(listed[0], sides.values(), strict=True)):
        listed = listed[1:]  # A header.
    kept: list[tuple[str, str]] = []
    skipped: dict[str, str] = {}
    for pair in dict.fromkeys(listed):
        faults = {
            name: "duplicate" if name in rows else f"listed, but not in the {side}"
            for name, (side, rows) in zip(pair, sides.items(), strict=True)
            if rows.get(name, DUPLICATE) == DUPLICATE
        }
        skipped |= faults
        if not faults:
            kept.append(pair)
    if len(kept) < least:
        examples = [next(iter(rows)) for rows in sides.values()]
        raise InputError(
            f"{path}: fewer than {least} of its pairs name rows of the two sides, whose first ids are "
            f"{examples[0]!r} and {examples[1]!r}. Put a source id and then a target id on each line."
        )
    source_ids, target_ids = (list(names) for names in zip(*kept, strict=True))
    source_rows = np.array([sides["source"][name] for name in source_ids])
    target_rows = np.array([sides["target"][name] for name in target_ids])
    return Origin(
        source_rows,
        target_rows,
        ids=source_ids,
        notes=_notes_on(skipped),
        skipped=skipped,
        target_ids=target_ids,
    )


def rows_by_id(vectors: Vectors) -> dict[str, int]:
    """Each id's row, or `DUPLICATE`. With no ids, a row's number from 0 is its id."""
    rows: dict[str, int] = {}
    for row, name in enumerate(vectors.ids or map(str, range(len(vectors.values)))):
        rows[name] = DUPLICATE if name in rows else row
    return rows


def _read_two_columns(path: Path) -> list[tuple[str, str]]:
    with open_text(path) as file:
        lines = [(number, line.strip(" \r\n")) for number, line in enumerate(lines_of(file), 1)]
    lines = [(number, line) for number, line in lines if line.strip(",;\t")]

    def split(line: str, delimiter: str) -> list[str]:
        # Words may have quotation marks in them, so only a CSV file's are taken as quoting.
        quote = '"' if delimiter in ",;" else None
        try:
            return next(csv.reader([line], delimiter=delimiter, quotechar=quote, skipinitialspace=True))
        except csv.Error:
            return [line]

    def lines_of_two(delimiter: str) -> int:
        return sum(len(split(line, delimiter)) == 2 for _, line in lines[:200])

    delimiter = max("\t,; |", key=lines_of_two)
    pairs = []
    for number, line in lines:
        cells = split(line, delimiter)
        if len(cells) != 2:
            raise InputError(
                f"line {number} has {len(cells)} cell(s). Put two ids on each line, with a tab between."
            )
        pairs.append((from_cell(cells[0]), from_cell(cells[1])))
    return pairs


def _only_counts(source: Vectors, target: Vectors) -> bool:
    """One file may count from 0 and the other from 1, and a join would then be off by a row."""
    is_shuffled = source.ids != target.ids and set(source.ids or ()) == set(target.ids or ())
    if source.counting != target.counting and is_shuffled:
        raise InputError(f"One file's index counts its rows, and the other's is shuffled. {ID_REMEDY}")
    return source.counting or target.counting


def _join_by_id(source_ids: list[str], target_ids: list[str]) -> Origin:
    in_source, in_target = Counter(source_ids), Counter(target_ids)
    if len(in_source) < DISTINCT_SHARE * len(source_ids) and source_ids == target_ids:
        rows = np.arange(len(source_ids))
        note = "The ids repeat, alike in both files, so the rows were paired in their order."
        return Origin(rows, rows, ids=source_ids, notes=[note])
    skipped = {"": "empty"} if "" in in_source or "" in in_target else {}
    for name in filter(None, dict.fromkeys(source_ids + target_ids)):
        if in_source[name] > 1 or in_target[name] > 1:
            skipped[name] = "duplicate"
        elif not (in_source[name] and in_target[name]):
            skipped[name] = f"unmatched, only in the {'source' if in_source[name] else 'target'}"
    source_rows = np.array([row for row, name in enumerate(source_ids) if name not in skipped], dtype=int)
    if len(source_rows) < 2 and skipped.get(source_ids[0]) == "duplicate":
        raise InputError(f"The ids repeat, as {source_ids[0]!r} does, so they pair no rows. {ID_REMEDY}")
    if len(source_rows) < 2:
        raise InputError(
            f"The files share fewer than 2 unique ids. The first are {source_ids[0]!r} and "
            f"{target_ids[0]!r}. {ID_REMEDY} "
            "If the ids differ by design, list which belong together with --pairs (data.pairs)."
        )
    ids = [source_ids[row] for row in source_rows]
    places = {name: row for row, name in enumerate(target_ids)}
    target_rows = np.array([places[name] for name in ids])
    return Origin(source_rows, target_rows, ids=ids, notes=_notes_on(skipped), skipped=skipped)


def _notes_on(skipped: dict[str, str]) -> list[str]:
    notes = []
    for reason, count in Counter(skipped.values()).items():
        examples = [repr(name) for name in skipped if skipped[name] == reason][:MAX_EXAMPLES]
        notes.append(f"{count} id(s) were left out as {reason}: {', '.join(examples)}.")
    return notes

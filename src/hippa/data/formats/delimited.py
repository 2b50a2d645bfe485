"""CSV, TSV and word2vec text."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from statistics import median_low

import numpy as np

from hippa.data.formats.columns import from_columns
from hippa.data.formats.text import LIST, NUMBER, open_text, text_column
from hippa.data.formats.vectors import NO_ID, Request, Vectors
from hippa.errors import InputError

# A comma comes late, since it may mark decimals.
DELIMITERS = "\t;|, "
HEAD_LINES, CHUNK_ROWS = 200, 2000
_UNQUOTED_LIST = re.compile(r'(?<![^\t;|,])( *\[ *[-+\d][^\]"]*\])(?=[\t;|,\r\n]|$)')
Row = tuple[int, list[str]]


def read_delimited(path: Path, request: Request) -> Vectors:
    csv.field_size_limit(2**24)
    with open_text(path) as file:
        head = list(islice(file, HEAD_LINES))
        delimiter, width, usual_values = _layout(head)
        blank: list[int] = []
        rows = _rows(chain(head, file), delimiter, blank)
        first = list(islice(rows, HEAD_LINES))
        start = next(
            (place for place, (_, row) in enumerate(first) if _is_data(row, width, usual_values)), None
        )
        if start is None:
            raise InputError(
                "it has no rows of numbers. Give one column per dimension, or a list in each row."
            )
        start += _numbers_its_columns([row for _, row in first[start:]])
        names = _header(first[:start], width)
        data = chain(first[start:], rows)
        chunks = []
        while chunk := [_padded(row, width) for row in islice(data, CHUNK_ROWS)]:
            chunks.append(np.array(chunk, dtype="T"))
    if not chunks:
        raise InputError("it has a header and no rows.")
    cells = np.concatenate(chunks)
    columns = [
        text_column(name, column) for name, column in zip(names, cells.T, strict=True) if (column != "").any()
    ]
    if (
        delimiter == ","
        and len(columns) == 2
        and names[0] is None
        and all(column.is_whole for column in columns)
    ):
        raise InputError(
            "its lines could be two whole numbers, or one with a decimal comma. Add a header, or use points."
        )
    vectors = from_columns(columns, request)
    if vectors.ids is None and (gaps := [line for line in blank if line > first[start][0]]):
        vectors.notes.append(
            f"{len(gaps)} row(s) of empty cells were skipped, first on line {gaps[0]}. "
            "If they stand for missing vectors, the later rows have moved up."
        )
    return vectors


def read_word_vectors(path: Path, request: Request) -> Vectors:
    """A word and its numbers on each line, after word2vec's line of counts or, as in GloVe, without one."""
    with open_text(path) as file:
        lines = ((number, line.strip(" \t\r\n")) for number, line in enumerate(file, 1) if line.strip())
        head = list(islice(lines, HEAD_LINES))
        fields = [line.split(" ") for _, line in head]
        declared = re.fullmatch(r"(\d+)\s+(\d+)", head[0][1]) if len(head) > 1 else None
        if declared and len(head[1][1].split()) > int(declared[2]) > 1:
            width, head = int(declared[2]), head[1:]
        elif (
            fields
            and all(len(row) > 2 and all(map(NUMBER.fullmatch, row[1:])) for row in fields)
            and not all(NUMBER.fullmatch(row[0]) for row in fields)
        ):
            width, declared = len(fields[0]) - 1, None
        else:
            return read_delimited(path, request)
        request.require_one_side()
        words, vectors = [], []
        for number, line in chain(head, lines):
            word, *numbers = line.rsplit(None, width)
            try:
                vectors.append(np.array(numbers, dtype=np.float64).reshape(width))
            except ValueError as error:
                raise InputError(
                    f"line {number} is not a word and {width} numbers. Is the file cut short?"
                ) from error
            words.append(word)
    if declared and len(words) != int(declared[1]):
        raise InputError(
            f"its first line promises {declared[1]} words, and it has {len(words)}. Is it cut short?"
        )
    return Vectors(np.stack(vectors), None if request.id_column == NO_ID else words)


def _rows(lines: Iterable[str], delimiter: str, blank: list[int] | None = None) -> Iterator[Row]:
    """Those that are not empty, with their line numbers. `blank` gets the lines of empty cells among them."""
    lines = (_UNQUOTED_LIST.sub(r'"\1"', line) if "[" in line and '"' not in line else line for line in lines)
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        passed: list[int] = []
        for row in reader:
            if any(map(str.strip, row)):
                yield reader.line_num, row
                if blank is not None:
                    blank += passed
                passed = []
            elif len(row) > 1:
                passed.append(reader.line_num)
    except csv.Error as error:
        raise InputError(f"line {reader.line_num} is not valid CSV ({error}). Mend it.") from error


def _layout(head: list[str]) -> tuple[str, int, int]:
    """The delimiter that finds the most numbers in lines of one width; that width; and a line's numbers."""
    best, found = 0, (",", 1, 1)
    for delimiter in DELIMITERS:
        rows = [row for _, row in _rows(head, delimiter) if any(map(_is_value, row))]
        widths = Counter(map(len, rows))
        width = max(widths, key=lambda width: (widths[width], width), default=1)
        usual = [row for row in rows if len(row) == width]
        # A whole list outweighs the numbers that a wrong delimiter would find inside it.
        score = sum(10**5 if LIST.match(cell.strip()) else _is_value(cell) for row in usual for cell in row)
        if width > 1 and score > best and not (delimiter == " " and best):
            best, found = score, (delimiter, width, median_low(sum(map(_is_value, row)) for row in usual))
    return found


def _is_value(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell.strip()) or LIST.match(cell.strip()))


def _is_data(row: list[str], width: int, usual_values: int) -> bool:
    """Not a title or a header."""
    values = [cell for cell in row if _is_value(cell)]
    return any(LIST.match(cell.strip()) for cell in values) or (
        2 * len(values) >= usual_values and 2 * len(row) > width
    )


def _numbers_its_columns(rows: list[list[str]]) -> bool:
    """pandas heads its columns 0, 1, 2, ..., which looks like data."""
    labels = [cell.strip() for cell in rows[0] if _is_value(cell)]
    in_order = any(labels == [str(number) for number in range(base, base + len(labels))] for base in (0, 1))
    fractions = any(re.search(r"\d[.,]\d", cell) for row in rows[1:] for cell in row)
    return in_order and (len(labels) > 2 or (fractions and labels[0] == "0"))


def _header(above: list[Row], width: int) -> list[str | None]:
    """The row just above the data, unless it is a title. R leaves out the index column's name."""
    names = [cell.strip().removeprefix("# ") for cell in above[-1][1]] if above else []
    if sum(map(bool, names)) < max(min(width - 1, 2), 1) or not width - 1 <= len(names) <= width + 1:
        return [None] * width
    return [*[""] * (width - len(names)), *names[:width]]


def _padded(row: Row, width: int) -> list[str]:
    line, cells = row
    if len(cells) < width or any(map(str.strip, cells[width:])):
        raise InputError(
            f"line {line} has {len(cells)} cells, and most have {width}. Is the file cut short? "
            "Mend or drop it."
        )
    return cells[:width]

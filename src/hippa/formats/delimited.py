"""CSV and TSV. pyarrow parses the file in chunks, side by side, and Python takes those that it refuses."""

import io
import re
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from hippa.errors import InputError
from hippa.formats import cells, names
from hippa.formats.cells import BadCell, Lists
from hippa.formats.csv_layout import Layout, cells_of, find_layout, split_rows
from hippa.formats.table import Column, GrowingArray, ReadOptions, Table, list_column
from hippa.formats.text import NOT_UNICODE, utf8_blocks
from hippa.utils.arrays import require_shape
from hippa.utils.csv_text import from_cell

# Larger chunks spread pyarrow's cost for each column over more rows, and smaller ones take less memory.
CHUNK_BYTES = 2 * 2**20
MAX_THREADS = 8  # With more, the one thread that cuts the chunks is the limit.


class Chunk(NamedTuple):
    """Whole records of a file, as UTF-8."""

    content: bytes
    lines_before: int


@dataclass(frozen=True)
class Plan:
    """What to do with each column, by its place. Long texts are in none of the lists, and are skipped."""

    layout: Layout
    decimal: str
    numbers: list[int]
    lists: list[int]
    texts: list[int]


@dataclass
class Parsed:
    """One chunk's columns. `block` has those of single numbers, and the others go by their place."""

    block: np.ndarray
    lists: dict[int, Lists]
    texts: dict[int, list[str]]
    bad_cells: dict[int, BadCell] = field(default_factory=dict)
    blank_lines: list[int] = field(default_factory=list)


def read_delimited(path: Path, options: ReadOptions) -> Table:
    """Read a table whose delimiter, header and decimal mark are found from its first rows."""
    if (layout := find_layout(path)) is None:
        return Table([])
    plan = _plan(layout, options)
    collector = _Collector(plan)
    for parsed in _parse_in_threads(_chunks(path, layout.skipped_lines), plan):
        collector.add(parsed)
        if options.limited:
            require_shape(collector.rows, 0)
    table = collector.table()
    is_pair = len(table.columns) == 2 and all(
        column.is_scalar and column.is_whole for column in table.columns
    )
    if is_pair and layout.delimiter == "," and layout.names[0] is None:
        raise InputError(
            "its lines could be two whole numbers, or one with a decimal comma. Add a header, or use points."
        )
    return table


def _plan(layout: Layout, options: ReadOptions) -> Plan:
    samples = [cells.filled_sample(column) for column in zip(*layout.head, strict=True)]
    numeric, lists, texts = [], [], []
    for place, (name, sample) in enumerate(zip(layout.names, samples, strict=True)):
        is_index = place == 0 and name == "" and not cells.holds_lists(sample)  # As pandas heads it.
        if is_index or names.names_an_id(name):
            texts.append(place)
        elif cells.holds_lists(sample):
            lists.append(place)
        elif cells.holds_numbers(sample):
            numeric.append(place)
        elif options.keeps_prose or not cells.is_long_prose(sample):
            texts.append(place)
    # Whole numbers stay text for now, as they may be ids like 007. In quantized vectors only the ends may.
    whole = [place for place in numeric if not any(map(cells.FRACTION.search, samples[place]))]
    is_quantized = 2 * len(whole) > len(numeric) > 2
    texts += [
        place
        for place in whole
        if place in (0, len(samples) - 1) or (not is_quantized and len(set(samples[place])) > 1)
    ]
    numeric = sorted(set(numeric) - set(texts))
    decimal = cells.decimal_mark([cell for place in numeric for cell in samples[place]])
    return Plan(layout, decimal, numbers=numeric, lists=lists, texts=texts)


def _chunks(path: Path, skipped_lines: int) -> Iterator[Chunk]:
    lines = quotes = 0
    waiting: list[bytes] = []
    for block in utf8_blocks(path, CHUNK_BYTES):
        line_end = b"\n" if b"\n" in block else b"\r"
        if lines < skipped_lines:
            ends = list(islice(re.finditer(rb"\r\n|\r|\n", block), skipped_lines - lines))
            lines += len(ends)
            block = block[ends[-1].end() :] if lines == skipped_lines else b""
        quotes += _count(block, b'"')
        if cut := _end_of_last_record(block, line_end, quotes):
            content = b"".join([*waiting, memoryview(block)[:cut]])
            yield Chunk(content, lines)
            lines, waiting = lines + _count(content, line_end), []
        waiting.append(block[cut:])
    if content := b"".join(waiting):
        yield Chunk(content, lines)


def _end_of_last_record(block: bytes, line_end: bytes, quotes: int) -> int:
    """After the last line break that is outside quotes, or 0. `quotes` counts them up to the block's end."""
    end = len(block)
    while (start := block.rfind(line_end, 0, end)) >= 0:
        quotes -= block.count(b'"', start, end)
        if quotes % 2 == 0:
            return start + 1
        end = start
    return 0


def _count(content: bytes, character: bytes) -> int:
    """Several times as fast as `bytes.count`."""
    if character not in content:
        return 0
    return int(np.count_nonzero(np.frombuffer(content, np.uint8) == ord(character)))


def _parse_in_threads(chunks: Iterator[Chunk], plan: Plan) -> Iterator[Parsed]:
    """In order, with only a few chunks in memory at once."""
    threads = min(pa.cpu_count(), MAX_THREADS)
    parser = _ChunkParser(plan)
    with ThreadPoolExecutor(threads) as pool:
        waiting: deque[Future[Parsed]] = deque()
        for chunk in chunks:
            waiting.append(pool.submit(parser.parse, chunk))
            if len(waiting) > threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


class _ChunkParser:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._names = [str(place) for place in range(len(plan.layout.names))]
        types = {str(place): pa.float64() for place in plan.numbers}
        types |= {str(place): pa.string() for place in plan.lists + plan.texts}
        self._parse_options = pyarrow.csv.ParseOptions(
            delimiter=plan.layout.delimiter, newlines_in_values=True
        )
        # No cell is null, so that a missing number sends its chunk to the lenient parser.
        self._convert_options = pyarrow.csv.ConvertOptions(
            column_types=types, include_columns=list(types), null_values=[], decimal_point=plan.decimal
        )

    def parse(self, chunk: Chunk) -> Parsed:
        try:
            return self._parse_strictly(chunk.content) or self._parse_leniently(chunk)
        except pa.ArrowInvalid:
            return self._parse_leniently(chunk)

    def _parse_strictly(self, content: bytes) -> Parsed | None:
        plan = self._plan
        read_options = pyarrow.csv.ReadOptions(
            use_threads=False, block_size=len(content) + 1, column_names=self._names
        )
        table = pyarrow.csv.read_csv(
            pa.BufferReader(content), read_options, self._parse_options, self._convert_options
        )
        if not len(table):
            return None
        (batch,) = table.combine_chunks().to_batches()
        texts = {place: batch[str(place)].to_pylist() for place in plan.texts}
        lists = {place: cells.parse_lists(batch[str(place)]) for place in plan.lists}
        has_spaced_quotes = any(text.startswith(' "') for column in texts.values() for text in column)
        may_have_blank_rows = not plan.numbers and not any(column.lengths.all() for column in lists.values())
        if has_spaced_quotes or may_have_blank_rows:
            return None
        if not plan.numbers:
            return Parsed(np.empty((len(batch), 0)), lists, texts)
        block = batch.select(range(len(plan.numbers))).to_tensor(row_major=True)
        return Parsed(block.to_numpy(), lists, texts)

    def _parse_leniently(self, chunk: Chunk) -> Parsed:
        plan, width = self._plan, len(self._names)
        try:
            lines = io.StringIO(chunk.content.decode(), newline="")
        except UnicodeError as error:
            raise InputError(NOT_UNICODE) from error
        rows = list(split_rows(lines, plan.layout.delimiter, chunk.lines_before))
        filled = [cells_of(row, width) for row in rows if not row.is_blank]
        parsed = Parsed(np.empty((len(filled), len(plan.numbers))), {}, {})
        parsed.blank_lines = [row.line for row in rows if len(row.cells) > 1 and row.is_blank]
        if not filled:
            return parsed
        columns = list(zip(*filled, strict=True))
        parsed.texts = {place: list(columns[place]) for place in plan.texts}
        parsed.lists = {place: cells.parse_lists(pa.array(columns[place])) for place in plan.lists}
        for block_place, place in enumerate(plan.numbers):
            parsed.block[:, block_place], bad_cell = cells.parse_numbers(columns[place], plan.decimal)
            if bad_cell:
                parsed.bad_cells[place] = bad_cell
        return parsed


class _Collector:
    """Joins the parsed chunks into a table."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self.rows = plan, 0
        self._block = GrowingArray()
        self._lists = {place: (GrowingArray(), GrowingArray(np.int64)) for place in plan.lists}
        self._texts: dict[int, list[str]] = {place: [] for place in plan.texts}
        self._faults: dict[int, str] = {}
        self._blank_lines: list[int] = []

    def add(self, parsed: Parsed) -> None:
        self._block.extend(parsed.block)
        for place, lists in parsed.lists.items():
            flat, lengths = self._lists[place]
            flat.extend(lists.flat)
            lengths.extend(lists.lengths)
            if lists.bad_cell:
                parsed.bad_cells[place] = lists.bad_cell
        for place, texts in parsed.texts.items():
            self._texts[place] += map(from_cell, texts)
        for place, bad_cell in parsed.bad_cells.items():
            self._faults.setdefault(place, str(bad_cell._replace(row=self.rows + bad_cell.row)))
        self._blank_lines += parsed.blank_lines
        self.rows += len(parsed.block)

    def table(self) -> Table:
        block = self._block.finish().reshape(self.rows, len(self._plan.numbers))
        block_places = {place: block_place for block_place, place in enumerate(self._plan.numbers)}
        columns = []
        for place, name in enumerate(self._plan.layout.names):
            fault = self._faults.get(place)
            if (block_place := block_places.get(place)) is not None:
                columns.append(Column(name, block[:, block_place], fault=fault, block_place=block_place))
            elif place in self._lists:
                flat, lengths = self._lists[place]
                columns.append(list_column(name, flat.finish(), lengths.finish(), fault))
            elif place not in self._texts:
                columns.append(Column(name))
            elif any(self._texts[place]):
                columns.append(cells.text_column(name, self._texts[place]))
        notes = []
        if self._blank_lines and not any(names.names_an_id(column.name) for column in columns):
            notes.append(
                f"{len(self._blank_lines)} row(s) of empty cells were skipped, first on line "
                f"{self._blank_lines[0]}. If they stand for missing vectors, the later rows have moved up."
            )
        return Table(columns, notes=notes, block=block)

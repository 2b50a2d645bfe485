"""Parquet and JSON Lines."""

import json
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from hippa.data.formats.columns import Column, from_columns, stack_rows
from hippa.data.formats.text import open_text, text_column
from hippa.data.formats.vectors import Request, Vectors
from hippa.errors import InputError


def read_parquet(path: Path, request: Request) -> Vectors:
    try:
        with path.open("rb") as file:
            table = pq.ParquetFile(file).read()
    except (pa.ArrowException, OSError) as error:
        raise InputError("it is not a whole Parquet file. Save it again.") from error
    if not len(table):
        raise InputError("it has no rows.")
    return from_columns(
        [_arrow_column(*pair) for pair in zip(table.column_names, table.columns, strict=True)], request
    )


def read_json_lines(path: Path, request: Request) -> Vectors:
    records = []
    with open_text(path) as file:
        for number, line in enumerate(file, 1):
            try:
                record = json.loads(line) if line.strip() else None
                if record is not None:
                    fields = record if isinstance(record, dict) else {"vector": record}
                    records.append({key: _compact(value) for key, value in fields.items()})
            except ValueError as error:
                raise InputError(
                    f"line {number} is not whole JSON. Give one object or list on each line."
                ) from error
    if not records:
        raise InputError("it has no rows.")
    names = dict.fromkeys(name for record in records for name in record)
    return from_columns([_column(name, [record.get(name) for record in records]) for name in names], request)


def _compact(value: Any) -> Any:
    is_vector = isinstance(value, list) and value and isinstance(value[0], int | float | None)
    return np.array(value, dtype=np.float64) if is_vector else value


def _column(name: str, values: list[Any]) -> Column:
    cells = np.fromiter(values, dtype=object, count=len(values))
    if lengths := Counter(len(value) for value in values if isinstance(value, np.ndarray)):
        if max(lengths.values()) < 0.6 * lengths.total():  # Token ids or the like, and no vector.
            return Column(name, np.zeros(len(cells)), None)
        return Column(
            name, cells, stack_rows([v if isinstance(v, np.ndarray) else np.empty(0) for v in values], name)
        )
    if any(isinstance(value, int | float) for value in values) and not any(
        isinstance(v, str | list | dict) for v in values
    ):
        return Column(name, cells, cells.astype(np.float64))
    return text_column(name, np.array(["" if value is None else str(value) for value in values], dtype="T"))


def _arrow_column(name: str, chunks: pa.ChunkedArray) -> Column:
    kind = getattr(chunks.type, "storage_type", chunks.type)
    if _is_number(kind):
        numbers = chunks.to_numpy()
        return Column(name, numbers, numbers)
    if not (hasattr(kind, "value_field") and _is_number(kind.value_type)):
        return _column(name, chunks.to_pylist())
    lists = chunks.cast(kind).cast(pa.large_list(kind.value_type)).combine_chunks()
    lengths, flat = np.diff(lists.offsets.to_numpy()), lists.flatten().to_numpy(zero_copy_only=False)
    if lists.null_count or lengths.min() != lengths.max():
        return _column(name, [None if row is None else np.array(row, float) for row in lists.to_pylist()])
    return Column(name, lengths, flat.reshape(len(lists), -1))


def _is_number(kind: pa.DataType) -> bool:
    return pa.types.is_floating(kind) or pa.types.is_integer(kind)

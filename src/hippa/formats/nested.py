"""From nested lists and dicts, as JSON and torch files hold them, to columns with dotted names."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from hippa.errors import InputError
from hippa.formats import cells, names
from hippa.formats.table import (
    SEVERAL_VECTORS,
    UNNAMED_INDEX,
    Column,
    ReadOptions,
    array_column,
    in_row,
    list_column,
    without_sparse_vectors,
)

# A field's place in a record. A number is a position in a record that is a list.
FieldPath = tuple[str | int, ...]
# Stands for a field that has more than one vector.
_SEVERAL = object()
# A dict with more vectors than this maps ids to them, even if one id happens to be "source".
MAX_NAMED_ARRAYS = 3
# Of the fields that most records lack, only the first are looked at, since each costs a whole column.
MAX_RARE_FIELDS = 20
# BigQuery and MongoDB wrap each number of a list in a dict with one of these keys.
WRAPPERS = ("element", "item", "$numberDouble", "$numberInt", "$numberLong", "$numberDecimal")


def document_columns(document: Any, options: ReadOptions, path: FieldPath = ()) -> list[Column]:
    """The columns of a whole file: a matrix, a list of records, ids with their vectors, or named parts."""
    if isinstance(document, np.ndarray):
        return [array_column(_name(path), document)]
    if isinstance(document, tuple) and any(getattr(part, "ndim", 0) == 2 for part in document):
        document = {f"item {place + 1}": part for place, part in enumerate(document)}
    if isinstance(document, list | tuple):
        return record_columns(document, options, path)
    if not isinstance(document, Mapping):
        return cells.whole_matrix_column(_name(path), document) if isinstance(document, str) else []
    parts = {str(key): value for key, value in document.items()}
    if _is_one_record(parts):
        return record_columns([parts], options, path)
    if isinstance(parts.get("columns"), list) and _is_list_of_lists(parts.get("data")):
        header = [str(name) for name in parts["columns"]]  # `DataFrame.to_json(orient="split")` writes so.
        records = (dict(zip(header, row, strict=False)) for row in parts["data"])
        return record_columns(records, options, path) + _index_column(parts.get("index"))
    if isinstance(schema := parts.get("schema"), Mapping) and "pandas_version" in schema:  # orient="table"
        index = [_name((*path, "data", key)) for key in schema.get("primaryKey") or ()]
        columns = document_columns(parts.get("data"), options, (*path, "data"))
        return [replace(column, is_frame_index=column.name in index) for column in columns]
    if _is_list_of_lists(parts.get("ids")) and len(parts["ids"]) == 1:  # Chroma's answer to one query.
        parts = {key: value[0] for key, value in parts.items() if _is_list_of_lists(value)}
    elif (frame := _pandas_columns(parts)) is not None:
        parts = frame
    elif _is_keyed_by_id(parts, options):
        keys = Column(_name((*path, "key")), texts=list(parts))
        return [keys, *record_columns(parts.values(), options, path or ("value",))]
    return [column for key, part in parts.items() for column in document_columns(part, options, (*path, key))]


def record_columns(records: Iterable[Any], options: ReadOptions, path: FieldPath = ()) -> list[Column]:
    """One column for each field. A record is a dict, a tuple, a vector or a single value."""
    fields: dict[FieldPath, dict[int, Any]] = defaultdict(dict)
    rows = 0
    for record in records:
        for field_path, value in _fields(record, path, is_record=True):
            is_dropped = not options.keeps_prose and _is_long_prose(field_path, value)
            fields[field_path][rows] = "" if is_dropped else value
        rows += 1
    if len(fields) == rows > 2 and all(len(values) == 1 for values in fields.values()):
        # Each record is {id: vector}.
        by_id = {_name(key): value for key, values in fields.items() for value in values.values()}
        return document_columns(by_id, options)
    rare = [key for key, values in fields.items() if 2 * len(values) < rows]
    for key in rare[MAX_RARE_FIELDS:]:
        del fields[key]
    columns = [
        _column(_name(key), [values.get(row) for row in range(rows)]) for key, values in fields.items()
    ]
    return without_sparse_vectors(columns, {_name(key) for key in fields if key[-1:] == ("indices",)})


def _is_long_prose(path: FieldPath, value: Any) -> bool:
    is_long = isinstance(value, str) and len(value) > cells.LONG_PROSE
    return is_long and not names.names_an_id(_name(path)) and cells.is_long_prose([value])


def _index_column(labels: Any) -> list[Column]:
    if not isinstance(labels, list) or not all(
        isinstance(label, str | int | float | None) for label in labels
    ):
        return []
    return [replace(_column(UNNAMED_INDEX, labels), is_frame_index=True)]


def _fields(value: Any, path: FieldPath, is_record: bool = False) -> Iterator[tuple[FieldPath, Any]]:
    if isinstance(value, Mapping):
        for key, part in value.items():
            yield from _fields(part, (*path, str(key)))
    elif isinstance(value, np.ndarray):
        if sum(length > 1 for length in value.shape) > 1:
            yield path, _SEVERAL
        elif value.dtype.kind in "fiub":
            yield path, value.reshape(-1) if value.ndim else value.item()
    elif isinstance(value, list | tuple):
        yield from _list_fields(value, path, is_record)
    elif value is not None:
        yield path, value


def _list_fields(
    items: list[Any] | tuple[Any, ...], path: FieldPath, is_record: bool
) -> Iterator[tuple[FieldPath, Any]]:
    if not items:
        return
    if len(items) > 1 and all(map(_is_wrapped, items)):
        items = [number for item in items for number in item.values()]
    if (vector := _as_vector(items)) is not None:
        yield path, vector
    elif len(items) == 1:  # A batch of one.
        yield from _fields(items[0], path, is_record)
    else:
        found = [field for place, item in enumerate(items, 1) for field in _fields(item, (*path, place))]
        vectors = [key for key, value in found if isinstance(value, np.ndarray) or value is _SEVERAL]
        if len(vectors) >= len(items) and not (is_record and len(items) == 2):
            yield (*path, *vectors[0][len(path) + 1 :]), _SEVERAL
        elif is_record or vectors:
            yield from found


def _is_wrapped(item: Any) -> bool:
    return isinstance(item, Mapping) and len(item) == 1 and next(iter(item)) in WRAPPERS


def _as_vector(items: Any) -> np.ndarray | None:
    """Numbers may be quoted, and a missing one is NaN."""
    if isinstance(items, np.ndarray):
        return items if items.dtype.kind in "fiub" and 1 < items.size == max(items.shape) else None
    if isinstance(items, list | tuple) and items and isinstance(items[0], int | float | str | None):
        with suppress(ValueError, TypeError, OverflowError):
            return np.array(items, dtype=np.float64)
        is_mostly_numbers = 2 * sum(type(item) is float for item in items) > len(items)
        if is_mostly_numbers and any(str(item).lower() in cells.MISSING for item in items):
            return np.array([item if type(item) is float else np.nan for item in items])
    return None


def _column(name: str | None, values: list[Any]) -> Column:
    if any(value is _SEVERAL for value in values):
        row = next(row for row, value in enumerate(values) if value is _SEVERAL)
        caveat = f"{in_row(row)} {SEVERAL_VECTORS}"
        return Column(name, fault=caveat, caveat=caveat)
    if arrays := [value for value in values if isinstance(value, np.ndarray)]:
        lengths = np.array([len(value) if isinstance(value, np.ndarray) else 0 for value in values])
        return list_column(name, np.concatenate(arrays), lengths)
    if all(isinstance(value, bytes | None) for value in values):
        return cells.packed_column(name, [value or b"" for value in values], "bytes")
    if all(type(value) is float or value is None for value in values):
        return Column(name, np.array(values, dtype=np.float64))
    # As text, in which a long integer keeps its digits. A lone surrogate could not be written again.
    texts = ["" if value is None else str(value).encode(errors="replace").decode() for value in values]
    is_text = all(isinstance(value, str | None) for value in values)
    return replace(cells.text_column(name, texts), is_typed_text=is_text)


def _name(path: FieldPath) -> str | None:
    """A position in a record that is a list has no name, as in a CSV file with no header."""
    if all(isinstance(part, int) for part in path):
        return None
    return ".".join(map(str, path)).encode(errors="replace").decode()


def _is_list_of_lists(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(item, list) for item in value)


def _is_one_record(parts: dict[str, Any]) -> bool:
    lists = [key for key, value in parts.items() if isinstance(value, list)]
    return len(lists) == 1 and names.names_vectors(lists[0]) and _as_vector(parts[lists[0]]) is not None


def _pandas_columns(parts: dict[str, Any]) -> dict[str, list[Any]] | None:
    """`DataFrame.to_json()` writes each column as a dict from the index to the cell."""
    if not parts or not all(isinstance(part, Mapping) and part for part in parts.values()):
        return None
    index = list(next(iter(parts.values())))
    if any(list(part) != index for part in parts.values()):
        return None
    if _has_dimensions(index) and not _has_dimensions(parts):  # As with orient="index".
        return None
    is_numbered = all(str(key).isdigit() for key in index)
    if not is_numbered and not all(key.isdigit() or names.names_a_dimension(key) for key in parts):
        return None
    first_cells = next(iter(parts.values())).values()
    if not is_numbered and any(isinstance(cell, list | Mapping | str | np.ndarray) for cell in first_cells):
        return None  # Records under numbered ids.
    is_named = (
        names.mentions_vectors(key) or names.names_a_dimension(key) or names.names_an_id(key) for key in parts
    )
    if is_numbered and not any(is_named):
        raise InputError(
            "either level of its keys could be the rows. Save it with to_json(orient='records')."
        )
    return {"index": index} | {key: list(part.values()) for key, part in parts.items()}


def _has_dimensions(keys: Collection[Any]) -> bool:
    return sum(names.names_a_dimension(str(key)) for key in keys) > len(keys) / 2


def _is_keyed_by_id(parts: dict[str, Any], options: ReadOptions) -> bool:
    def is_field(key: str) -> bool:
        return key in options.names or key in ("source", "target", "id", "ids") or names.names_vectors(key)

    if len(parts) <= MAX_NAMED_ARRAYS and any(map(is_field, parts)):
        return False
    if _has_dimensions(parts):
        return False
    some = list(parts.values())[: cells.SAMPLED_CELLS]
    if len(some) > 1 and all(isinstance(part, Mapping) and _has_dimensions(part) for part in some):
        return True
    with_vectors = sum(any(isinstance(value, np.ndarray) for _, value in _fields(part, ())) for part in some)
    has_matrix = any(value is _SEVERAL for part in some for _, value in _fields(part, ()))
    return 2 * with_vectors > len(some) > 1 and not has_matrix

"""The step that all formats share: which of a table's columns is the id."""

import re
from statistics import median

import numpy as np

from hippa.errors import InputError
from hippa.formats import names
from hippa.formats.cells import FRACTION
from hippa.formats.table import Column, Table
from hippa.formats.vectors import ID_FLAG, NO_ID, Request

# A name may have three words. Texts that typically have more are prose.
MAX_ID_WORDS = 3
# In a script without spaces, prose shows by its length.
MAX_ID_IDEOGRAPHS = 12
SAMPLED_ROWS = 200  # Enough to tell names from prose.
# An id that ends so has probably swallowed the vector's first number.
_TRAILING_FRACTION = re.compile(r".*[^\w./-]-?\d*\.\d+(e[-+]?\d+)?", re.I)


def is_index(column: Column) -> bool:
    """Whether it is a data frame's index, which is never a dimension."""
    has_fractions = column.is_scalar and not column.is_whole
    is_named_so = names.names_an_index(column.name) and not (column.is_vector or has_fractions)
    return column.is_frame_index or is_named_so


def is_unnamed_index(column: Column) -> bool:
    """Whether it is an index that nobody named."""
    return is_index(column) and names.names_an_index(column.leaf)


def given_id_column(table: Table, request: Request, notes: list[str]) -> Column | None:
    """The column that the user named as the id.

    A file with no columns gets a note, since its twin may have it.
    """
    wanted = request.id_column
    if wanted is None or wanted == NO_ID:
        return None
    # The number comes first, since pandas names its feature columns 0, 1, 2, ...
    if table.is_tabular and re.fullmatch(r"[0-9]{1,9}", wanted) and 1 <= int(wanted) <= len(table.columns):
        return table.columns[int(wanted) - 1]
    found = [column for column in table.columns if column.name == wanted]
    found = found or [column for column in table.columns if column.leaf == wanted]
    for name in wanted.split(","):  # The files may call it differently.
        found = found or [column for column in table.columns if column.name == name.strip()]
    if len(found) == 1:
        return found[0]
    if table.is_tabular:
        problem = "several columns" if found else "no column"
        raise InputError(
            f"it has {problem} {wanted!r}. Give the id column's full name, or its number from 1, "
            "or each file's name with commas between."
        )
    notes.append(f"it has no column {wanted!r}, so {ID_FLAG} does not apply to it.")
    return None


def find_id_column(table: Table, features: list[Column], rows: int, notes: list[str]) -> Column | None:
    """One that is named like an id, or a named index, or a first column of distinct names, or any index."""
    used = set(features)
    others = [
        column
        for column in table.columns
        if column not in used and not column.is_vector and not column.caveat
    ]
    # Arrays of other lengths belong to something else, but one that is plainly called `ids` must fit.
    others = [column for column in others if column.rows == rows or column.name in ("id", "ids")]
    found = _named_like_an_id(others, features[0].name or "")
    if found is None or not (found.is_distinct or found.is_unique):
        found = _named_index(table, others, notes) or found
    if found is None and table.is_tabular:
        found = _leading_column(table, others, features) or _index_column(table, others)
    if found is None and not table.is_tabular:
        for column in others:
            if column.texts and column.is_distinct and not _holds_prose(column):
                notes.append(
                    f"{table.label(column)} was not used. If it holds the ids, name it with {ID_FLAG}."
                )
    if found is None or found.is_unique:
        return found
    if found.is_whole and not _is_named_as_id(found) and (found.restarts or is_index(found)):
        notes.append(f"{table.label(found)} repeats its row numbers, so it was not taken as the id.")
        return None
    unique = [other for other in others if names.names_an_id(other.name) and other.is_unique]
    if unique:
        notes.append(
            f"some ids in {table.label(found)} repeat, and none in {table.label(unique[0])} does. "
            f"If that is the id, name it with {ID_FLAG}."
        )
    return found


def numbers_rows(column: Column) -> bool:
    """Whether it may only number the rows, so that two files' values need not mean the same item."""
    return column.restarts or (column.is_counting and not _is_named_as_id(column))


def is_default_index(column: Column) -> bool:
    """Whether it is the row numbers from 0, as a data frame has them unasked."""
    is_unnamed = column.name is None or is_unnamed_index(column)
    return is_unnamed and column.is_counting and bool(np.asarray(column.numbers)[0] == 0)


def id_texts(table: Table, column: Column, rows: int) -> list[str]:
    """The column's cells as the ids of that many vectors."""
    texts = cell_texts(table, column)
    if len(texts) != rows:
        raise InputError(f"it has {len(texts)} ids and {rows} vectors. Give one id per row.")
    return texts


def cell_texts(table: Table, column: Column) -> list[str]:
    """The column's cells as text. A missing one is empty."""
    if column.is_vector or column.rows is None:
        raise InputError(f"{table.label(column)} {column.fault or 'holds no ids. Name another column.'}")
    texts = column.texts
    if texts is None:
        assert column.numbers is not None
        texts = [str(number) if number == number else "" for number in column.numbers.tolist()]
    # A table with one missing id turns every 17 into 17.0.
    may_be_floats = column.numbers is not None and not column.is_typed_text
    if may_be_floats and all(text.endswith(".0") for text in texts if text):
        return [text.removesuffix(".0") for text in texts]
    return texts


def _named_like_an_id(columns: list[Column], vectors_name: str) -> Column | None:
    named = [column for column in columns if names.names_an_id(column.leaf) or names.names_an_id(column.name)]
    # Deep in the metadata, a repeated id is that of a user or a collection.
    named = [
        column
        for column in named
        if column.is_distinct or column.is_unique or "." not in names.without_type(column.name)
    ]
    preferences = [
        # In OpenAI's batches.
        lambda column: column.name == "custom_id" and vectors_name.startswith("response."),
        lambda column: column.is_distinct,
        lambda column: names.without_type(column.name).lower() in ("id", "ids", "_id"),
        lambda column: column.is_frame_index,
        lambda column: column.is_unique,
        lambda column: vectors_name.startswith((column.name or "").rpartition(".")[0]),  # Beside the vectors.
        lambda column: column.leaf.lower() in ("id", "_id"),
    ]
    for is_preferred in preferences:
        named = [column for column in named if is_preferred(column)] or named
    if len(named) > 1:
        raise InputError(
            f"any of {[column.name for column in named]} could be the id. Name it with {ID_FLAG}."
        )
    return named[0] if named else None


def _is_named_as_id(column: Column) -> bool:
    return names.names_an_id(column.name) or (column.is_frame_index and not is_unnamed_index(column))


def _named_index(table: Table, others: list[Column], notes: list[str]) -> Column | None:
    levels = [column for column in others if column.is_frame_index]
    if len(levels) == 1:
        return None if is_unnamed_index(levels[0]) else levels[0]
    unique = [level for level in levels if level.is_unique]
    if levels and len(unique) != 1:
        notes.append(f"its index has several levels, and none is clearly the id. Name one with {ID_FLAG}.")
    return unique[0] if len(unique) == 1 else None


def _leading_column(table: Table, others: list[Column], features: list[Column]) -> Column | None:
    first = table.columns[0]
    if (first.is_counting or first.restarts) and len(table.columns) > 1:
        first = table.columns[1]
    if first not in others or not first.is_distinct:
        return None
    if first.numbers is not None:
        return first if _is_leading_key(first, table, features) else None
    sample = (first.texts or [])[:SAMPLED_ROWS]
    if not features[0].is_vector and not features[0].name and all(map(_TRAILING_FRACTION.fullmatch, sample)):
        raise InputError(
            f"{table.label(first)} has cells such as {sample[0][:40]!r}, "
            "whose number may belong to the vector. "
            f"Put a tab between each id and its vector, or give {ID_FLAG} 1 if the number is part of the id."
        )
    is_time = all(re.match(r"\d{4}-\d\d-\d\d([T ]\d\d:|$)", cell) for cell in sample)
    return None if is_time or _holds_prose(first) else first


def _is_leading_key(column: Column, table: Table, features: list[Column]) -> bool:
    """Whether numbers that stand before a whole vector are its key. In CSV, an index leaves no other sign."""
    if column.name is None:
        return column.is_whole and features[0].is_vector
    if column is not table.columns[0] or column.texts is None or not column.is_unique:
        return False
    has_fractions = any(map(FRACTION.search, column.texts[:SAMPLED_ROWS]))
    return column.name == "" or not (has_fractions or names.names_metadata(column.name))


def _index_column(table: Table, others: list[Column]) -> Column | None:
    for column in others:
        is_numbering = column.is_counting or column.restarts or is_index(column)
        is_key = column.is_whole and column.is_distinct and not names.names_metadata(column.name)
        if is_key and not is_numbering:
            raise InputError(
                f"{table.label(column)} may be an id. Name it with {ID_FLAG}, or give 'none' there."
            )
    for column in sorted(others, key=is_default_index):
        is_numbering = is_index(column) or column.is_counting or (column.restarts and not column.name)
        if column.is_whole and is_numbering:
            return column
        is_only_level = column.is_frame_index and sum(other.is_frame_index for other in others) == 1
        if is_only_level or (is_index(column) and column.is_distinct and not _holds_prose(column)):
            return column
    return None


def _holds_prose(column: Column) -> bool:
    if names.names_prose(column.name):
        return True
    texts = (column.texts or [""])[:SAMPLED_ROWS]
    words = median(len(text.split()) for text in texts)
    ideographs = median(len(re.findall(r"[\u0e00-\u0eff\u3000-\u9fff]", text)) for text in texts)
    return words > MAX_ID_WORDS or ideographs > MAX_ID_IDEOGRAPHS

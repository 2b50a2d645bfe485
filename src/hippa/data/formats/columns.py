"""Which columns of a table are the vector, and which is the id."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from hippa.data.formats.vectors import NO_ID, Request, Vectors, counts_rows
from hippa.errors import InputError

_ID_NAME = re.compile(
    r"(?i:(.*[_ .-])?(id|ids|uid|uuid|guid|key|docid)|id[_ .-].*|word|token)|.*[a-z](Id|ID)"
)
_INDEX_NAME = re.compile(
    r"|unnamed: ?\d+|(__)?index(_level_\d+__)?|level_\d+|idx|row|#|no\.?|nr\.?", re.IGNORECASE
)
PROSE = ("text", "sentence", "title", "caption")  # Which may differ between the two sides.
REMEDY = "Name it with --id-column (data.id_column), or give 'none' there if it is a feature."


@dataclass(frozen=True)
class Column:
    """`name` is None in a file with no header. `numbers` has one number or one vector per row, or is None.

    `cells` are the values as the file has them, from which an id is taken unchanged.
    """

    name: str | None
    cells: np.ndarray
    numbers: np.ndarray | None

    @property
    def is_vector(self) -> bool:
        return self.numbers is not None and self.numbers.ndim == 2

    @property
    def is_whole(self) -> bool:
        return (
            self.numbers is not None
            and self.numbers.ndim == 1
            and bool((self.numbers == self.numbers.round()).all())
        )

    @property
    def is_distinct(self) -> bool:
        """Nearly so, since ids may be repeated by mistake."""
        return (len(self.cells) > 2 or self.numbers is None) and len(set(self.cells.tolist())) >= 0.8 * len(
            self.cells
        )

    @property
    def is_counting(self) -> bool:
        return self.numbers is not None and self.numbers.ndim == 1 and counts_rows(self.numbers)


def from_columns(columns: list[Column], request: Request) -> Vectors:
    labels = {
        id(column): repr(column.name) if column.name else f"number {place + 1}"
        for place, column in enumerate(columns)
    }
    id_column = _named_id(columns, request.id_column)
    rest = [column for column in columns if column is not id_column and not _is_index(column)]
    if vectors := {column.name or "": column for column in rest if column.is_vector}:
        features = [vectors[request.choose(list(vectors), "columns")]]
    else:
        request.require_one_side()
        features = _dimension_columns(rest)
    notes = []
    if request.id_column is None:
        if not vectors and (suspect := _numeric_id(features)) is not None:
            if not suspect.is_counting:
                raise InputError(f"column {labels[id(suspect)]} holds whole numbers, like an id. {REMEDY}")
            features = [column for column in features if column is not suspect]
            notes.append(f"column {labels[id(suspect)]} counts the rows, so it was not taken as a feature.")
            id_column = id_column or suspect
        id_column = id_column or _unnamed_id(columns, features)
    if not features:
        raise InputError("it has no column of numbers. Give one column per dimension, or a list in each row.")
    used = {id(column) for column in (*features, *vectors.values(), id_column)}
    if unused := [
        labels[id(column)] for column in columns if id(column) not in used and not _is_index(column)
    ]:
        notes.append(f"these columns were not used: {', '.join(unused[:8])}.")
    values = np.column_stack([column.numbers for column in features if column.numbers is not None])
    if id_column and _is_total(id_column.cells[-1], values):
        raise InputError("its last row is the total of the others. Delete that row.")
    if id_column is None:
        return Vectors(values, notes=notes)
    counting = (
        id_column.is_counting and not _ID_NAME.fullmatch(id_column.name or "") and request.id_column is None
    )
    return Vectors(values, _id_texts(id_column), counting, notes)


def _is_total(label: object, values: np.ndarray) -> bool:
    return str(label).lower() in ("total", "sum") and np.allclose(values[-1], values[:-1].sum(0), atol=0.01)


def _is_index(column: Column) -> bool:
    named = column.name is not None and _INDEX_NAME.fullmatch(column.name)
    return bool(named) and (column.numbers is None or column.is_whole)


def _named_id(columns: list[Column], wanted: str | None) -> Column | None:
    if wanted == NO_ID:
        return None
    if wanted is not None:
        # The number comes first, since pandas names its feature columns 0, 1, 2, ...
        if wanted.isdigit() and 1 <= int(wanted) <= len(columns):
            return columns[int(wanted) - 1]
        for column in columns:
            if column.name == wanted:
                return column
        raise InputError(f"it has no column {wanted!r}. Give the id column's name, or its number from 1.")
    named = [column for column in columns if _ID_NAME.fullmatch(column.name or "") and not column.is_vector]
    named = [column for column in named if (column.name or "").lower() == "id"] or named
    if len(named) > 1:
        raise InputError(
            f"any of {[column.name for column in named]} could be the id. "
            "Name it with --id-column (data.id_column)."
        )
    return named[0] if named else None


def _dimension_columns(columns: list[Column]) -> list[Column]:
    """If most are named in a series, as dim_0, dim_1, ..., then a label or a score beside them is none."""
    numeric = [column for column in columns if column.numbers is not None]
    stems = [re.sub(r"\d+", "0", column.name or "") for column in numeric]
    stem, count = Counter(stems).most_common(1)[0] if stems else ("", 0)
    if "0" in stem and count > max(1, len(numeric) / 2):
        series = [column for column, own in zip(numeric, stems, strict=True) if "0" in own]
        return sorted(series, key=_place_in_series) if count == len(series) else series
    return [column for column in numeric if not _ID_NAME.fullmatch(column.name or "")]


def _place_in_series(column: Column) -> list[int]:
    """Two exports of one model must agree, though one has its columns as dim_1, dim_10, dim_2."""
    return [int(number) for number in re.findall(r"\d+", column.name or "")]


def _id_texts(column: Column) -> list[str]:
    texts = ["" if cell is None else str(cell) for cell in column.cells.tolist()]
    # A table with one missing id turns every 17 into 17.0.
    return [re.sub(r"^(\d+)\.0$", r"\1", text) for text in texts] if column.numbers is not None else texts


def _numeric_id(features: list[Column]) -> Column | None:
    suspects = [column for column in features if column.is_whole and column.is_distinct]
    if counting := [column for column in suspects if column.is_counting and len(features) > 1]:
        return counting[0]
    if not suspects and features and features[0].is_whole and len(set(features[0].cells.tolist())) >= 10:
        fractional = sum(not column.is_whole for column in features) > len(features) / 2
        return features[0] if fractional else None  # An id that repeats.
    # Where most columns are like that, the vectors are simply quantized.
    return suspects[0] if suspects and len(suspects) <= len(features) / 2 else None


def _unnamed_id(columns: list[Column], features: list[Column]) -> Column | None:
    """A first column of text, or else an index, or else a whole-number column that was left over."""
    left = [
        column for column in columns if not column.is_vector and all(column is not own for own in features)
    ]
    leading = columns[1:2] if columns[0].is_counting else columns[:1]
    if leading and leading[0].numbers is None and leading[0].is_distinct and leading[0].name not in PROSE:
        return leading[0]
    for column in left:
        if column.is_whole and column.is_distinct and not column.is_counting and not _is_index(column):
            raise InputError(
                f"column {column.name!r} may be an id. "
                "Name it with --id-column (data.id_column), or give 'none' there."
            )
    return next((column for column in left if _is_index(column) or column.is_counting), None)


def stack_rows(rows: list[np.ndarray], name: str | None) -> np.ndarray:
    width = Counter(map(len, rows)).most_common(1)[0][0]
    for place, row in enumerate(rows):
        if len(row) != width:
            raise InputError(
                f"row {place} (counting from 0) of {name or 'the vectors'} has {len(row)} numbers, and "
                "most have "
                f"{width}. Mend or drop it."
            )
    return np.stack(rows)

"""A data frame's index, which pandas describes in the metadata of a Parquet or Arrow file."""

from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from hippa.formats.table import UNNAMED_INDEX, Column


def index_names(schema: pa.Schema) -> set[str]:
    """The stored columns that are the index."""
    return {level for level in _levels(schema) if isinstance(level, str)}


def range_index(schema: pa.Schema, rows: int) -> list[Column]:
    """An evenly spaced index is stored as no column, but by its ends. The default one says nothing."""
    for level in _levels(schema):
        with suppress(TypeError, KeyError, ValueError, OverflowError):
            labels, name = range(level["start"], level["stop"], level["step"]), level["name"]
            # The metadata outlive a selection of rows, and a later column of the same name.
            is_current = len(labels) == rows and str(name) not in schema.names
            if is_current and (name is not None or labels != range(rows)):
                name = UNNAMED_INDEX if name is None else str(name)
                return [Column(name, np.array(labels), is_frame_index=True)]
    return []


def _levels(schema: pa.Schema) -> list[Any]:
    with suppress(TypeError, KeyError, ValueError):  # Other writers leave none, or their own.
        return list(schema.pandas_metadata["index_columns"])
    return []

"""What every fitted map can do. This file is copied into served models, so it imports only NumPy."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np

Arrays = Mapping[str, np.ndarray]


class Map(ABC):
    """A function from source vectors to target vectors. Call it on a matrix with one row for each item.

    Attributes
    ----------
    kind : str
        Its name in a saved file, and that of its module in `hippa.maps`.
    source_dim, target_dim : int
    source_columns : list of str, optional
        The names of the columns that it was fitted on. A data frame's columns are then taken by name.
    """

    kind: ClassVar[str]
    format_version: ClassVar[int] = 2
    source_dim: int
    target_dim: int
    source_columns: list[str] | None = None

    def __call__(self, vectors: Any) -> np.ndarray:
        """Map the rows of an array or a data frame."""
        vectors = np.asarray(self.by_name(vectors))
        if vectors.ndim != 2 or vectors.shape[1] != self.source_dim:
            raise ValueError(f"The map takes rows of {self.source_dim} numbers, got shape {vectors.shape}.")
        return self.transform(vectors)

    def by_name(self, vectors: Any) -> Any:
        """A data frame's columns in the order of the fit. Anything else stays as it is."""
        names = column_names(vectors)
        order = self.column_order([str(name) for name in names])
        if order is None:
            return vectors
        chosen = [names[place] for place in order]
        return vectors.select(chosen) if hasattr(vectors, "column_names") else vectors[chosen]

    def column_order(self, names: Sequence[str]) -> list[int] | None:
        """Where each column of the fit stands among these, or None if names do not tell."""
        if not (self.source_columns and names) or list(names) == self.source_columns:
            return None
        places = {name: place for place, name in enumerate(names)}
        missing = [name for name in self.source_columns if name not in places]
        if missing == self.source_columns and (are_numbered(names) or are_numbered(self.source_columns)):
            return None
        if missing:
            raise ValueError(
                f"The adapter was fitted on named columns, and this table lacks {missing[:5]}. "
                "Give it the columns of the fit, or a bare array in their order."
            )
        return [places[name] for name in self.source_columns]

    @abstractmethod
    def transform(self, vectors: np.ndarray) -> np.ndarray:
        """Map a matrix whose shape has been checked."""

    @abstractmethod
    def to_arrays(self) -> dict[str, np.ndarray]:
        """All that `from_arrays` needs, as arrays of numbers or text."""

    @classmethod
    @abstractmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        """The saved map. Raises `ValueError` or `KeyError` if the arrays do not fit together."""

    def affine_parts(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The weight and the bias, if the map is affine."""
        return None


def column_names(table: Any) -> list[Any]:
    """Those of a data frame or an Arrow table. An array has none."""
    return list(table.column_names if hasattr(table, "column_names") else getattr(table, "columns", []))


def are_numbered(names: Sequence[str]) -> bool:
    """Whether the names only count the columns, as in a data frame made from a bare array."""
    return list(names) == [str(place) for place in range(len(names))]

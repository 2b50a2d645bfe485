"""What every fitted map can do. This file is copied into served models, so it imports only NumPy."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np

Arrays = Mapping[str, np.ndarray]


class Map(ABC):
    """A function from source vectors to target vectors. Call it on a matrix with one row for each item.

    Attributes
    ----------
    kind : str
        Its name in a saved file.
    source_dim, target_dim : int
    """

    kind: ClassVar[str]
    format_version: ClassVar[int] = 2
    source_dim: int
    target_dim: int

    def __call__(self, vectors: Any) -> np.ndarray:
        """Map the rows of an array."""
        vectors = np.asarray(vectors)
        if vectors.ndim != 2 or vectors.shape[1] != self.source_dim:
            raise ValueError(f"The map takes rows of {self.source_dim} numbers, got shape {vectors.shape}.")
        return self.transform(vectors)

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

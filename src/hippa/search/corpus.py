"""One model's vectors of the documents. A document may have several, one for each of its chunks."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from hippa.utils.arrays import release_pages
from hippa.utils.blocks import row_blocks

NO_DOCUMENT = -1


@dataclass(frozen=True)
class Chunks:
    """The rows of some documents. Those of `documents[i]` begin at `rows[starts[i]]`."""

    documents: np.ndarray
    rows: np.ndarray
    starts: np.ndarray

    def best(self, values: np.ndarray) -> np.ndarray:
        """From a value for each row, along the last axis, to the highest of each document."""
        if len(self.rows) == len(self.documents):
            return values
        return np.maximum.reduceat(values, self.starts, axis=-1)


@dataclass(frozen=True)
class Corpus:
    """The rows of document d are `rows[bounds[d]:bounds[d + 1]]`. The vectors may be memory-mapped."""

    vectors: np.ndarray
    rows: np.ndarray
    bounds: np.ndarray

    @classmethod
    def of(cls, vectors: np.ndarray, owners: np.ndarray, documents: int) -> Self:
        """`owners` has each row's document, or -1."""
        rows = np.argsort(owners, kind="stable")
        return cls(vectors, rows, np.searchsorted(owners[rows], np.arange(documents + 1)))

    @property
    def chunk_counts(self) -> np.ndarray:
        """How many vectors each document has."""
        return np.diff(self.bounds)

    @property
    def has_vector(self) -> np.ndarray:
        """Whether each document has any."""
        return self.chunk_counts > 0

    def chunks(self, documents: np.ndarray) -> Chunks:
        """Each of these documents must have a vector."""
        counts = self.bounds[documents + 1] - self.bounds[documents]
        starts = counts.cumsum() - counts
        places = np.arange(counts.sum()) + np.repeat(self.bounds[documents] - starts, counts)
        return Chunks(documents, self.rows[places], starts)

    def blocks(self, documents: np.ndarray, width: int) -> Iterator[Chunks]:
        """Whole documents, for work that holds `width` numbers for each row."""
        chunks = self.chunks(documents)
        for block in row_blocks(len(chunks.rows), max(width, self.vectors.shape[1])):
            first, last = np.searchsorted(chunks.starts, [block.start, block.stop])
            if first < last:
                yield self.chunks(documents[first:last])

    def read(self, chunks: Chunks) -> np.ndarray:
        """Their vectors."""
        vectors = self.vectors[chunks.rows]
        release_pages(self.vectors)
        return vectors

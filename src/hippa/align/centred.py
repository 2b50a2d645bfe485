"""Paired arrays of any size, read a block at a time around a robust centre."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from hippa.errors import InputError

# Numbers in one block, and in the sample on which the pairs are first judged.
BLOCK_SIZE, SAMPLE_SIZE = 1_500_000, 30_000_000
# The least and the most rows of that sample.
SAMPLE_ROWS = (20_000, 100_000)
# Below this many multiplications in a product, float64 costs nothing that a user would notice.
SMALL_WORK = 1e8
# Entries are clipped at this many typical row norms. Such a row is flagged in any case.
CLIP = 1e6


@dataclass(frozen=True)
class Side:
    array: np.ndarray
    centre: np.ndarray
    typical_norm: float
    dtype: type[np.floating]

    def take(self, rows: np.ndarray) -> Tensor:
        """In place on the one copy that indexing makes: a pass over a large file is bound by memory."""
        block = torch.from_numpy(
            np.ascontiguousarray(self.array[rows], np.result_type(self.centre, self.dtype))
        )
        limit = CLIP * self.typical_norm
        block.sub_(torch.from_numpy(self.centre)).clamp_(-limit, limit)
        return block.float() if self.dtype is np.float32 else block


@dataclass(frozen=True)
class CentredPairs:
    source: Side
    target: Side

    def __len__(self) -> int:
        return len(self.source.array)

    def chunks(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        size = max(BLOCK_SIZE // (len(self.source.centre) + len(self.target.centre)), 1024)
        return (rows[start : start + size] for start in range(0, len(rows), size))

    def in_float64(self) -> "CentredPairs":
        return CentredPairs(*(replace(side, dtype=np.float64) for side in (self.source, self.target)))

    def over(self, source: np.ndarray, target: np.ndarray) -> "CentredPairs":
        return CentredPairs(replace(self.source, array=source), replace(self.target, array=target))

    def uncentred(self) -> "CentredPairs":
        return CentredPairs(
            *(
                replace(
                    side,
                    centre=0 * side.centre,
                    typical_norm=side.typical_norm + float(np.abs(side.centre).max()),
                )
                for side in (self.source, self.target)
            )
        )


@dataclass(frozen=True)
class Sample:
    """Distinct pairs in an order that depends on their content alone. `rows[i]` is pair `places[i]`."""

    distinct: np.ndarray
    weights: np.ndarray
    rows: np.ndarray
    places: np.ndarray


def draw_sample(
    source: np.ndarray, target: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> Sample:
    """Repeats are merged, since a pair's twin would vouch for it when it is left out."""
    rows = np.flatnonzero(weights)
    size = int(np.clip(SAMPLE_SIZE / (source.shape[1] + target.shape[1]), *SAMPLE_ROWS))
    if len(rows) > size:
        rows = np.sort(rng.choice(rows, size, replace=False))
    hashes = np.zeros(len(rows), np.uint64)
    for seed, side in enumerate((source, target)):
        factors = np.random.default_rng(seed).integers(2**63, size=side.shape[1], dtype=np.uint64) * 2 + 1
        for start in range(0, len(rows), 2048):
            bits = side[rows[start : start + 2048]].astype(np.float64).view(np.uint64)
            hashes[start : start + 2048] += (bits ^ (bits >> 32)) @ factors
    _, first, places = np.unique(hashes, return_index=True, return_inverse=True)
    return Sample(rows[first], np.bincount(places, weights[rows]), rows, places)


def centre(source: np.ndarray, target: np.ndarray, rows: np.ndarray) -> CentredPairs:
    """Judged on up to 1000 of `rows`. Large, well-scaled data get float32, and all else float64."""
    sides, plain = [], True
    for name, array in (("source", source), ("target", target)):
        some = array[rows[:1000]].astype(np.float64)
        middle = np.median(some, axis=0).astype(np.result_type(array.dtype, np.float32))
        deviations = np.abs(some - middle)
        sizes = deviations.max(1)
        size = float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
        if not 1e-60 < size < 1e60:
            raise InputError(
                f"The {name}'s values vary by about {size:.0e}, which is too extreme. Rescale them."
            )
        spreads = np.minimum(deviations, 10 * size).mean(0)
        plain &= 1e-5 < size < 1e5 and spreads.max() <= 100 * np.median(spreads)
        sides.append((array, middle, size * array.shape[1] ** 0.5))
    large = len(rows) * source.shape[1] * max(source.shape[1], target.shape[1]) > SMALL_WORK
    return CentredPairs(*(Side(*side, np.float32 if large and plain else np.float64) for side in sides))

"""Ways to spoil floor(ratio * N) rows. None changes its arguments.

A corruption returns the new targets, or `Pairs` if it may change the sources too.
"""

import math
from typing import Literal

import numpy as np
from numpy.random import Generator

from hippa.data.pairs import Pairs
from hippa.data.synthetic import random_rotation
from hippa.errors import InputError, check_above, check_integer, check_range
from hippa.utils.blocks import row_blocks
from hippa.utils.links import link_named

SideName = Literal["source", "target"]


def none(target: np.ndarray, ratio: float = 0.0) -> np.ndarray:
    """Takes a ratio only so that it can stand in a sweep beside the others."""
    check_range("ratio", ratio, 0, 1)
    return target


def replacement(target: np.ndarray, rng: Generator, ratio: float) -> np.ndarray:
    """The paper's: each chosen row takes the clean target of a uniformly drawn other row."""
    rows = _choose(target, rng, ratio)
    donors = (rows + rng.integers(1, len(target), len(rows))) % len(target)
    return _with_rows(target, rows, target[donors])


def shuffle(target: np.ndarray, rng: Generator, ratio: float) -> np.ndarray:
    """The chosen rows pass their targets round one random cycle, so none keeps its own."""
    rows = _choose(target, rng, ratio)
    return _with_rows(target, rows, target[np.roll(rows, 1)])


def shift(target: np.ndarray, rng: Generator, ratio: float) -> np.ndarray:
    """In one block, each row takes the next row's target, as after a dropped line."""
    count = _count(target, ratio)
    rows = rng.integers(len(target) - count + 1) + np.arange(count)
    return _with_rows(target, rows, target[(rows + 1) % len(target)])


def gaussian(target: np.ndarray, rng: Generator, ratio: float, scale: float = 1.0) -> np.ndarray:
    """The chosen rows gain noise of `scale` times the targets' spread."""
    rows = _choose(target, rng, ratio)
    return _with_rows(target, rows, target[rows] + _noise(target, rng, len(rows), scale))


def outliers(target: np.ndarray, rng: Generator, ratio: float, scale: float = 10.0) -> np.ndarray:
    """The chosen rows become unrelated points, `scale` times as far from the mean as is usual."""
    rows = _choose(target, rng, ratio)
    return _with_rows(target, rows, target.mean(0, dtype=np.float64) + _noise(target, rng, len(rows), scale))


def leverage(
    source: np.ndarray, target: np.ndarray, rng: Generator, ratio: float, scale: float = 10.0
) -> Pairs:
    """As `outliers`, but for the sources. Such rows have a large leverage on a regression."""
    return Pairs(outliers(source, rng, ratio, scale), target)


def rescale(
    source: np.ndarray,
    target: np.ndarray,
    rng: Generator,
    ratio: float,
    scale: float = 4.0,
    side: SideName = "source",
) -> Pairs:
    """One side of the chosen rows is multiplied by `scale`, as in a batch that was not normalized."""
    rows, vectors = _choose(target, rng, ratio), _side(source, target, side)
    scaled = vectors[rows].astype(np.float64) * check_above("scale", scale)
    return _with_side(source, target, side, _with_rows(vectors, rows, scaled))


def second_map(
    source: np.ndarray,
    target: np.ndarray,
    truth: np.ndarray | None,
    rng: Generator,
    ratio: float,
    side: SideName = "target",
    *,
    link: str | None,
) -> Pairs:
    """One side of the chosen rows comes from another model.

    Where the true map is known, their targets follow a random map of the same norm, and keep their noise.
    Otherwise, and for `side="source"`, their vectors are all turned by one random rotation.
    """
    rows, vectors = _choose(target, rng, ratio), _side(source, target, side)
    if side == "target" and truth is not None and np.shape(truth) == (target.shape[1], source.shape[1]):
        other = rng.standard_normal(truth.shape)
        other *= np.linalg.norm(truth) / np.linalg.norm(other)
        follow = link_named(link or "identity")
        changed = target[rows] + follow(source[rows] @ other.T) - follow(source[rows] @ truth.T)
    else:
        changed = vectors[rows] @ random_rotation(vectors.shape[1], rng)
    return _with_side(source, target, side, _with_rows(vectors, rows, changed))


def neighbour(
    source: np.ndarray, target: np.ndarray, rng: Generator, ratio: float, count: int = 10
) -> np.ndarray:
    """Each chosen row takes the clean target of one of the `count` rows with the nearest sources."""
    if check_integer("count", count) >= len(source):
        raise InputError(f"count is {count}, but a row has only {len(source) - 1} others. Lower it.")
    rows = _choose(target, rng, ratio)
    ranks = rng.integers(count, size=len(rows))
    points = source - source.mean(0, dtype=np.float64)
    half_squares = np.square(points).sum(1) / 2
    donors = np.empty_like(rows)
    for block in row_blocks(len(rows), len(points)):
        own = np.arange(len(rows[block]))
        farness = half_squares - points[rows[block]] @ points.T  # It orders the rows as their distances do.
        farness[own, rows[block]] = np.inf
        nearest = np.sort(np.argpartition(farness, count - 1)[:, :count])
        donors[block] = nearest[own, ranks[block]]
    return _with_rows(target, rows, target[donors])


def adversarial(
    source: np.ndarray, target: np.ndarray, rng: Generator, ratio: float, scale: float = 1.0
) -> np.ndarray:
    """The rows of most leverage along the sources' main direction all pull the map one way.

    Their targets follow a map that differs from the true one along that direction alone, so the other rows,
    which have little extent there, hardly contradict it. At one standard deviation along the direction, a
    target moves by `scale` times the targets' usual distance from their mean.

    References
    ----------
    Dwork, McSherry and Talwar (2007). The price of privacy and the limits of LP decoding. For normal sources,
    a least absolute deviations fit gives way to such rows once they are 24% of all.
    """
    points = source - source.mean(0, dtype=np.float64)
    extents = points @ np.linalg.eigh(points.T @ points).eigenvectors[:, -1]
    if not extents.any():
        raise InputError("The sources are all equal, so no row has any leverage. Choose another corruption.")
    rows = np.argsort(-np.abs(extents), kind="stable")[: _count(target, ratio)]
    pull = rng.standard_normal(target.shape[1])
    usual_distance = np.sqrt(target.var(0, dtype=np.float64).sum())
    pull *= check_above("scale", scale) * usual_distance / np.linalg.norm(pull)
    return _with_rows(target, rows, target[rows] + np.outer(extents[rows] / extents.std(), pull))


def _side(source: np.ndarray, target: np.ndarray, side: SideName) -> np.ndarray:
    if side not in ("source", "target"):
        raise InputError(f"side must be source or target, got {side!r}.")
    return source if side == "source" else target


def _with_side(source: np.ndarray, target: np.ndarray, side: SideName, vectors: np.ndarray) -> Pairs:
    return Pairs(vectors, target) if side == "source" else Pairs(source, vectors)


def _count(target: np.ndarray, ratio: float) -> int:
    # The margin keeps 0.29 * 100 from rounding down to 28.
    return math.floor(check_range("ratio", ratio, 0, 1) * len(target) + 1e-9)


def _choose(target: np.ndarray, rng: Generator, ratio: float) -> np.ndarray:
    return rng.permutation(len(target))[: _count(target, ratio)]


def _noise(target: np.ndarray, rng: Generator, count: int, scale: float) -> np.ndarray:
    spread = np.sqrt(target.var(0, dtype=np.float64).mean())
    return check_above("scale", scale) * spread * rng.standard_normal((count, target.shape[1]))


def _with_rows(target: np.ndarray, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    corrupted = target.astype(np.result_type(target, values))
    corrupted[rows] = values
    return corrupted

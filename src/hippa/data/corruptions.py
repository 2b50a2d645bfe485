"""Ways to spoil floor(ratio * N) target rows. None changes its argument."""

import math

import numpy as np
from numpy.random import Generator

from hippa.errors import check_above, check_range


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

"""The paper's generator. Its sizes and distributions are inferred from the paper's tables."""

import numpy as np

from hippa.data.pairs import Dataset, Pairs
from hippa.errors import check_integer, check_range


def synthetic(
    rng: np.random.Generator,
    rows: int = 5000,
    source_dim: int = 64,
    target_dim: int = 128,
    start_scale: float = 0.2,
    bias_scale: float | None = None,
) -> Dataset:
    """Noise-free pairs. The entries of the source and of the true map are N(0, 1 / source_dim)."""
    shape = check_integer("target_dim", target_dim), check_integer("source_dim", source_dim)
    target_dim, source_dim = shape
    truth = rng.standard_normal(shape) / np.sqrt(source_dim)
    start = rng.standard_normal(shape) * check_range("start_scale", start_scale)
    source = rng.standard_normal((check_integer("rows", rows, 2), source_dim)) / np.sqrt(source_dim)
    bias = rng.standard_normal(target_dim) * check_range("bias_scale", bias_scale or 0)
    pairs = Pairs(source, source @ truth.T + bias)
    return Dataset(pairs, start, truth=truth, true_bias=bias if bias_scale else None)

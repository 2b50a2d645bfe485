"""The paper's generator. Its sizes and distributions are inferred from the paper's tables."""

from dataclasses import replace

import numpy as np

from hippa.data.pairs import Dataset, Pairs
from hippa.errors import InputError, check_integer, check_range


def synthetic(
    rng: np.random.Generator,
    rows: int = 5000,
    source_dim: int = 64,
    target_dim: int = 128,
    start_scale: float = 0.2,
    bias_scale: float | None = None,
    noise: float | None = None,
) -> Dataset:
    """The entries of the source and of the true map are N(0, 1 / source_dim). The paper adds no noise."""
    shape = check_integer("target_dim", target_dim), check_integer("source_dim", source_dim)
    target_dim, source_dim = shape
    truth = rng.standard_normal(shape) / np.sqrt(source_dim)
    start = rng.standard_normal(shape) * check_range("start_scale", start_scale)
    source = rng.standard_normal((check_integer("rows", rows, 2), source_dim)) / np.sqrt(source_dim)
    bias = rng.standard_normal(target_dim) * check_range("bias_scale", bias_scale or 0)
    pairs = Pairs(source, source @ truth.T + bias)
    data = Dataset(pairs, start, truth=truth, true_bias=bias if bias_scale else None, link="identity")
    return with_noise(data, noise, rng)


def falling_spectrum(condition: float, count: int) -> np.ndarray:
    """Values that fall geometrically from 1 to 1 / `condition`."""
    if check_range("condition", condition, low=1) > 1 and count == 1:
        raise InputError(f"One direction cannot have the condition {condition}. Use 1, or more directions.")
    return np.geomspace(1, 1 / condition, count)


def random_rotation(dim: int, rng: np.random.Generator) -> np.ndarray:
    """A uniformly drawn rotation or reflection. In one dimension, only the reflection changes anything."""
    if dim == 1:
        return -np.ones((1, 1))
    basis, triangle = np.linalg.qr(rng.standard_normal((dim, dim)))
    return basis * np.sign(triangle.diagonal())


def with_noise(data: Dataset, noise: float | None, rng: np.random.Generator) -> Dataset:
    """Add normal noise of this standard deviation to every entry of the training targets."""
    deviation = check_range("noise", noise or 0)
    if deviation == 0:
        return data
    target = data.train.target
    noisy = Pairs(data.train.source, target + rng.normal(scale=deviation, size=target.shape))
    return replace(data, train=noisy, noise_free_target=target)

"""Nonlinear measurements of a random map: the data of phase retrieval and of generalized linear models."""

import numpy as np

from hippa.data.pairs import Dataset, Pairs
from hippa.data.synthetic import falling_spectrum, random_rotation, with_noise
from hippa.errors import check_integer, check_range
from hippa.utils.links import link_named


def measurements(
    rng: np.random.Generator,
    link: str,
    rows: int,
    source_dim: int,
    target_dim: int = 1,
    condition: float = 1.0,
    noise: float | None = None,
    start_error: float | None = None,
) -> Dataset:
    """A source z is normal, and its target is link(W z). The entries of W z have a mean square of 1.

    The sources' spread falls by `condition` from their first principal axis to their last. The axes are
    random, so that rescaling the columns undoes nothing.
    """
    shape = check_integer("target_dim", target_dim), check_integer("source_dim", source_dim)
    spreads = falling_spectrum(condition, shape[1])
    mixing = spreads[:, None] / np.sqrt(np.square(spreads).mean()) * random_rotation(shape[1], rng)
    source = rng.standard_normal((check_integer("rows", rows, 2), shape[1])) @ mixing
    truth, direction = rng.standard_normal((2, *shape))
    truth *= np.sqrt(len(truth)) / np.linalg.norm(truth @ mixing.T)
    start = np.zeros(shape)
    if start_error is not None:
        distance = check_range("start_error", start_error) * np.linalg.norm(truth)
        start = truth + distance / np.linalg.norm(direction) * direction
    pairs = Pairs(source, link_named(link)(source @ truth.T))
    data = Dataset(pairs, start, truth=truth, link=link, has_planted_start=start_error is not None)
    return with_noise(data, noise, rng)

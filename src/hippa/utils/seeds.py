"""The random streams that a seed gives."""

from typing import NamedTuple

import numpy as np


class Streams(NamedTuple):
    """One generator for each part, so that the choice of one part never changes what another draws."""

    data: np.random.Generator
    corruption: np.random.Generator
    matcher: np.random.Generator
    validation: np.random.Generator


def streams(seed: int | None) -> Streams:
    """The same seed gives a job and the aligner the same streams."""
    return Streams(*np.random.default_rng(seed).spawn(len(Streams._fields)))

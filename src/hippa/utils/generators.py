"""The global random generators of Python, NumPy and torch, taken together."""

import pickle
import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


def seed_generators(seed: int) -> None:
    """Seed them all, with a seed of any size."""
    random.seed(seed)
    np.random.seed(seed if seed < 2**32 else np.random.SeedSequence(seed).generate_state(4))
    torch.manual_seed(seed % 2**64)


class GeneratorStates:
    """Their states at the moment when this is made.

    `only_torch` leaves out Python's and NumPy's, which take as long to save as a small network's pass.
    """

    def __init__(self, only_torch: bool = False) -> None:
        self.only_torch = only_torch
        self._others = None if only_torch else (random.getstate(), np.random.get_state(legacy=False))
        self._torch = torch.get_rng_state()
        self._cuda = torch.cuda.get_rng_state_all() if torch.cuda.is_initialized() else []

    def others_have_drawn(self) -> bool:
        """Whether Python's or NumPy's generator has been used since."""
        return pickle.dumps(self._others) != pickle.dumps(GeneratorStates()._others)

    def restore(self) -> None:
        """Put the generators back in these states."""
        if self._others is not None:
            random.setstate(self._others[0])
            np.random.set_state(self._others[1])
        torch.set_rng_state(self._torch)
        torch.cuda.set_rng_state_all(self._cuda)


@contextmanager
def drawing_from(states: GeneratorStates) -> Iterator[None]:
    """The block draws from these states, and the code after it draws as if the block had not run."""
    outside = GeneratorStates(states.only_torch)
    states.restore()
    try:
        yield
    finally:
        outside.restore()


def seeded_states(seed: int) -> GeneratorStates:
    """The states that the seed gives. The generators themselves stay as they are."""
    with drawing_from(GeneratorStates()):
        seed_generators(seed)
        return GeneratorStates()

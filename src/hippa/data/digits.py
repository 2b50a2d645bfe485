"""Hidden features of two small networks, trained apart on scikit-learn's digits."""

import warnings
from contextlib import suppress

import numpy as np

from hippa.atomic import atomic_path
from hippa.data.files import read_pairs
from hippa.data.pairs import Dataset, Pairs, hold_out
from hippa.errors import InputError
from hippa.paths import cache_folder

STUDENT_LAYERS, TEACHER_LAYERS = (64,), (256, 128)
CACHE_NAME = "digits-v1.npz"  # A change to the networks needs a new name.


def digits(rng: np.random.Generator, test_share: float = 0.2) -> Dataset:
    """The same two networks serve every seed, which picks only the held-out rows."""
    cache = cache_folder() / CACHE_NAME
    try:
        pairs = read_pairs(cache)
    except InputError:
        pairs = Pairs(_hidden_features(STUDENT_LAYERS, seed=0), _hidden_features(TEACHER_LAYERS, seed=1))
        # An unwritable cache costs only time.
        with suppress(OSError), atomic_path(cache) as scratch:
            np.savez(scratch, source=pairs.source, target=pairs.target)
    return hold_out(pairs, test_share, rng)


def _hidden_features(layers: tuple[int, ...], seed: int) -> np.ndarray:
    # Imported here, because a cached run has no use for it.
    from sklearn.datasets import load_digits
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.neural_network import MLPClassifier

    images, labels = load_digits(return_X_y=True)
    features = images / 16
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        network = MLPClassifier(layers, learning_rate_init=3e-3, max_iter=40, random_state=seed)
        network.fit(features, labels)
    for weight, bias in zip(network.coefs_[:-1], network.intercepts_[:-1], strict=True):
        features = np.maximum(features @ weight + bias, 0)
    return features

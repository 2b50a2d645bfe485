"""Hidden features of two small networks, trained apart on scikit-learn's digits."""

import warnings
from contextlib import suppress
from dataclasses import replace
from zipfile import BadZipFile

import numpy as np

from hippa.atomic import atomic_path
from hippa.data.pairs import Dataset, Head, Pairs, hold_out
from hippa.paths import cache_folder

STUDENT_LAYERS, TEACHER_LAYERS = (64,), (256, 128)
CACHE_NAME = "digits-v2.npz"  # A change to the networks needs a new name.


def digits(rng: np.random.Generator, test_share: float = 0.2) -> Dataset:
    """The same two networks serve every seed, which picks only the held-out rows."""
    cache = cache_folder() / CACHE_NAME
    try:
        with cache.open("rb") as file:
            arrays = dict(np.load(file))
    except (OSError, ValueError, EOFError, BadZipFile):
        arrays = _train_networks()
        # An unwritable cache costs only time.
        with suppress(OSError, ValueError), atomic_path(cache) as scratch:
            np.savez(scratch, allow_pickle=False, **arrays)
    data = hold_out(Pairs(arrays["source"], arrays["target"], arrays["labels"]), test_share, rng)
    return replace(data, head=Head(arrays["head_weight"], arrays["head_bias"]))


def _train_networks() -> dict[str, np.ndarray]:
    # Imported here, because a cached run has no use for it.
    from sklearn.datasets import load_digits
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.neural_network import MLPClassifier

    images, labels = load_digits(return_X_y=True)
    arrays = {"labels": labels}
    for seed, (side, layers) in enumerate((("source", STUDENT_LAYERS), ("target", TEACHER_LAYERS))):
        features = images / 16
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            network = MLPClassifier(layers, learning_rate_init=3e-3, max_iter=40, random_state=seed)
            network.fit(features, labels)
        for weight, bias in zip(network.coefs_[:-1], network.intercepts_[:-1], strict=True):
            features = np.maximum(features @ weight + bias, 0)
        arrays[side] = features
    return arrays | {"head_weight": network.coefs_[-1].T, "head_bias": network.intercepts_[-1]}

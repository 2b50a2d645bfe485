"""Choosing a kernel's landmarks and width from the sources."""

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from hippa.align.mismatch_model import MismatchModel
from hippa.maps.kernel import KernelFeatures, KernelMap

# Wider sources need more landmarks. The cost grows with their square, and the gain beyond the most is small.
LANDMARKS_PER_COLUMN, MIN_LANDMARKS, MAX_LANDMARKS = 8, 1500, 3000
# The kernel's squared width, in mean squared norms of the centred sources. From 0.5 to 3 it matters little.
SQUARED_WIDTH = 1.0
# Added to the landmarks' own kernel matrix, which is singular where landmarks nearly coincide.
JITTER = 1e-5
# A landmark's pair has at least this share of the largest weight, so that no outlier is one.
LANDMARK_WEIGHT = 1e-3


def landmark_count(source_dim: int) -> int:
    """How many landmarks a kernel map of such sources has, if there are as many pairs."""
    return int(np.clip(LANDMARKS_PER_COLUMN * source_dim, MIN_LANDMARKS, MAX_LANDMARKS))


def choose_features(sources: np.ndarray, count: int) -> KernelFeatures:
    """With the first rows as the landmarks. The rows must be in no meaningful order."""
    sources = sources.astype(np.float64)
    centre = sources.mean(0)
    scale = float(np.sqrt(SQUARED_WIDTH * sources.var(0).sum())) or 1.0
    return KernelFeatures(centre, scale, (sources[:count] - centre) / scale)


def trusted_sources(model: MismatchModel) -> np.ndarray:
    """The centred sources of the pairs that the model was fitted to, in no meaningful order."""
    fit = model.fit
    return (fit.x[fit.weights >= LANDMARK_WEIGHT * fit.weights.max()] + fit.x_mean).numpy()


class WhitenedFeatures:
    """Kernel features in coordinates in which a plain ridge term is the kernel's own norm."""

    def __init__(self, features: KernelFeatures) -> None:
        self._features, self._width = features, len(features.centre)
        factor = cholesky(landmark_kernel(features), lower=True)
        self._whitening = solve_triangular(factor, np.eye(len(factor)), lower=True).T

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        lifted = self._features(vectors)
        lifted[:, self._width :] = lifted[:, self._width :] @ self._whitening
        return lifted

    def to_map(self, weight: np.ndarray, bias: np.ndarray) -> KernelMap:
        """The kernel map that an affine map of these features stands for."""
        linear, whitened = np.hsplit(weight.astype(np.float64), [self._width])
        return KernelMap(
            self._features, np.hstack([linear, whitened @ self._whitening.T]), bias.astype(np.float64)
        )


def landmark_kernel(features: KernelFeatures) -> np.ndarray:
    """The landmarks' closeness to each other, which defines the norm of a kernel function."""
    return features.kernel(features.landmarks) + JITTER * np.eye(len(features.landmarks))

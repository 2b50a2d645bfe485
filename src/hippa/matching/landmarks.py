"""Choosing a kernel's landmarks and width from the sources."""

import numpy as np
import torch
from scipy.linalg import cholesky, solve_triangular
from torch import Tensor

from hippa.maps.kernel import KernelFeatures, KernelMap
from hippa.utils.blocks import row_blocks

# Added to the landmarks' own kernel matrix, which is singular where landmarks nearly coincide.
JITTER = 1e-5
# To tell look-alikes apart, narrow sources are widened to this many columns. Wider ones gain little.
SHARP_COLUMNS = 384
MIN_ADDED_COLUMNS = 64  # Fewer would not repay a second fit.
ROWS_PER_ADDED_COLUMN = 4  # With fewer trusted pairs, the added columns would fit their noise.


def choose_features(sources: np.ndarray, count: int) -> KernelFeatures:
    """With the first rows as the landmarks. The rows must be in no meaningful order.

    The kernel's width is the sources' root mean square distance from their mean. Within a factor of 1.5 it
    matters little.
    """
    sources = sources.astype(np.float64)
    centre = sources.mean(0)
    scale = float(np.sqrt(sources.var(0).sum())) or 1.0
    return KernelFeatures(centre, scale, (sources[:count] - centre) / scale)


def landmark_kernel(features: KernelFeatures) -> np.ndarray:
    """The landmarks' closeness to each other, which defines the norm of a kernel function."""
    return features.kernel(features.landmarks) + JITTER * np.eye(len(features.landmarks))


class WhitenedFeatures:
    """Kernel features in coordinates in which a plain ridge term is the kernel's own norm.

    The linear features are multiplied by `linear_scale`, which divides their penalty by its square.
    """

    def __init__(self, features: KernelFeatures, linear_scale: float = 1.0) -> None:
        self._features = features
        self._linear_scale = linear_scale
        self._source_dim = len(features.centre)
        self._factor = cholesky(landmark_kernel(features), lower=True)
        self._whitening = solve_triangular(self._factor, np.eye(len(self._factor)), lower=True).T
        self.width = self._source_dim + len(self._factor)

    def __call__(self, sources: Tensor) -> Tensor:
        lifted = sources.new_empty((len(sources), self.width))
        for rows in row_blocks(len(sources), self.width):
            linear, kernel = np.hsplit(self._features(sources[rows].cpu().numpy()), [self._source_dim])
            lifted[rows] = torch.from_numpy(
                np.hstack([linear * self._linear_scale, kernel @ self._whitening])
            )
        return lifted

    def to_map(self, weight: np.ndarray, bias: np.ndarray) -> KernelMap:
        """The kernel map that an affine map of these features stands for."""
        linear, whitened = np.hsplit(weight.astype(np.float64), [self._source_dim])
        coefficients = np.hstack([linear * self._linear_scale, whitened @ self._whitening.T])
        return KernelMap(self._features, coefficients, bias.astype(np.float64))

    def weight_of(self, fitted: KernelMap) -> np.ndarray:
        """The inverse of `to_map`."""
        linear, kernel = np.hsplit(fitted.coefficients, [self._source_dim])
        return np.hstack([linear / self._linear_scale, kernel @ self._factor])


def sharpening_features(sources: Tensor) -> WhitenedFeatures | None:
    """A few kernel features that tell a row's target from its look-alikes, if these sources would gain."""
    rows, columns = sources.shape
    count = min(SHARP_COLUMNS - columns, rows // ROWS_PER_ADDED_COLUMN)
    return WhitenedFeatures(choose_features(sources.numpy(), count)) if count >= MIN_ADDED_COLUMNS else None

"""Kernel ridge regression on a sample of landmarks (Nystrom's method), under a matching's weights."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.linalg import block_diag, cho_factor, cho_solve, eigh
from scipy.linalg.blas import dsyrk

from hippa.align.landmarks import JITTER, choose_features, landmark_count, landmark_kernel, trusted_sources
from hippa.align.matching import Matching
from hippa.align.mismatch_model import LARGE_RESIDUAL
from hippa.maps.kernel import BLOCK_ROWS, KernelFeatures, KernelMap
from hippa.problems.ridge import least_gcv_error

# The penalty is cross-validated on so many of the landmarks, since that needs an eigendecomposition.
PENALTY_LANDMARKS = 750
# The linear part's penalty over the kernel's: either the kernel does the work, or the map is nearly affine.
LINEAR_RATIOS = (10.0, 1e-3)
# Fewer landmarks take part of the signal for noise, and retrieval gains from less shrinkage in any case.
PENALTY_SHARE = 0.25
# More pairs than this add nothing that so few landmarks could express.
MAX_ROWS = 200_000


@dataclass(frozen=True)
class _Moments:
    """Weighted sums over the pairs, around the weighted means. `gram` has only its upper triangle."""

    gram: np.ndarray
    cross: np.ndarray
    energy: float
    effective_rows: float
    feature_mean: np.ndarray
    target_mean: np.ndarray


def fit_kernel(matching: Matching) -> KernelMap:
    """The penalty, and how it is shared between the linear part and the kernel, are cross-validated."""
    pairs, width = matching.pairs, len(matching.pairs.source.centre)
    features = choose_features(trusted_sources(matching.model), landmark_count(width))
    moments, kernel = _moments(matching, features), landmark_kernel(features)
    linear_penalty, kernel_penalty = _penalties(moments, kernel, width)
    system = moments.gram
    # The floor keeps the system regular where columns repeat, and the fit is exact.
    floor = np.finfo(float).eps * len(system) * (np.trace(system) or 1.0)
    system[range(width), range(width)] += max(PENALTY_SHARE * linear_penalty, floor)
    system[width:, width:] += max(PENALTY_SHARE * kernel_penalty, floor / JITTER) * kernel
    coefficients = cho_solve(cho_factor(system, overwrite_a=True), moments.cross).T
    bias = pairs.target.centre + moments.target_mean - coefficients @ moments.feature_mean
    uncentred = KernelFeatures(features.centre + pairs.source.centre, features.scale, features.landmarks)
    return KernelMap(uncentred, coefficients, bias)


def _moments(matching: Matching, features: KernelFeatures) -> _Moments:
    """One streamed pass, in float64, since the kernel's columns are nearly dependent."""
    rows, model = np.flatnonzero(matching.fit_weights), matching.model
    if len(rows) > MAX_ROWS:
        rows = np.sort(np.random.default_rng(0).choice(rows, MAX_ROWS, replace=False))
    size, outputs = sum(features.landmarks.shape), len(matching.pairs.target.centre)
    gram, cross = np.zeros((size, size), order="F"), np.zeros((size, outputs))
    feature_sum, target_sum, energy, total = np.zeros(size), np.zeros(outputs), 0.0, 0.0
    for start in range(0, len(rows), BLOCK_ROWS):
        for source, target, trust in matching.weighted_blocks(rows[start : start + BLOCK_ROWS]):
            # As under Huber's loss, a pair far from the affine map has a bounded pull.
            residuals = torch.linalg.vector_norm(source @ model.fit.weight.T + model.fit.bias - target, dim=1)
            weights = (
                (trust * (LARGE_RESIDUAL * model.typical_residual / residuals).clamp_max(1)).double().numpy()
            )
            roots = np.sqrt(weights)
            x, y = features(source.numpy()) * roots[:, None], target.numpy() * roots[:, None]
            gram = dsyrk(1.0, x.T, 1.0, gram, overwrite_c=True)
            cross += x.T @ y
            feature_sum, target_sum = feature_sum + roots @ x, target_sum + roots @ y
            energy, total = energy + np.square(y).sum(), total + weights.sum()
    gram = dsyrk(-1 / total, feature_sum[:, None], 1.0, gram, overwrite_c=True)
    cross -= np.outer(feature_sum, target_sum) / total
    energy -= float(target_sum @ target_sum) / total
    effective_rows = model.fit.rows * total / model.fit.total  # There, repeated pairs count as one.
    return _Moments(gram, cross, energy, effective_rows, feature_sum / total, target_sum / total)


def _penalties(moments: _Moments, kernel: np.ndarray, width: int) -> tuple[float, float]:
    """Those of the linear part and of the kernel, by generalized cross-validation on the first landmarks."""
    count = min(len(kernel), PENALTY_LANDMARKS)
    kept, candidates = slice(width + count), []
    for ratio in LINEAR_RATIOS:
        norm = block_diag(ratio * np.eye(width), kernel[:count, :count])
        spectrum, basis = eigh(moments.gram[kept, kept], norm, lower=False)
        energies = torch.from_numpy(np.square(basis.T @ moments.cross[kept]).sum(1))
        error, penalty = least_gcv_error(
            torch.from_numpy(spectrum.clip(0)), energies, moments.energy, moments.effective_rows - 1
        )
        candidates.append((error, ratio * penalty, penalty))
    _, linear_penalty, kernel_penalty = min(candidates)
    return linear_penalty, kernel_penalty

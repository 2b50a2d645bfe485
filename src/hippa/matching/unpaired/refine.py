"""From a rotation of the leading directions to a map of them all, by self-learning as in VecMap."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from hippa.matching.neighbours import best_columns, exactly_nearest
from hippa.matching.unpaired.cloud import Cloud
from hippa.utils.blocks import row_blocks
from hippa.utils.numerics import nearest_orthogonal

# The rotation grows through these numbers of directions, slowly enough for the neighbours to stay right.
SIZES = (32, 40, 48, 64, 96, 128, 192)
STEPS = 4  # At each size. Later ones change few neighbours.
# The power by which variances are evened out, from 0 to 1. More would lean on directions that unlike models
# do not share.
WHITENING = 0.25
# The final map leans on the fine directions more, since they tell neighbours apart.
MAP_WHITENING = 0.65
KNOWN_WEIGHT = 10  # A known pair is far surer than a match of neighbours, and counts as this many.
# A row's hubness is its mean cosine with its nearest few among a sample of the other side.
HUB_NEIGHBOURS = 3
HUB_ROWS = 1000
# Added to each variance, as a share of the largest, before whitening.
VARIANCE_FLOOR = 1e-4


def refine(
    source: Cloud, target: Cloud, rotation: Tensor, known: np.ndarray, on_step: Callable[[float], None]
) -> Tensor:
    """The matrix that takes the source's coordinates to the target's.

    Parameters
    ----------
    rotation : Tensor
        Between the clouds' leading directions.
    known : ndarray of shape (pairs, 2)
        Rows that probably belong together.
    on_step : callable
        Is told the share that is done.
    """
    moved = source.directions(source.sample, len(rotation)) @ rotation
    fixed = target.directions(target.sample, len(rotation))
    known = np.tile(known, (KNOWN_WEIGHT, 1))
    for place, size in enumerate(SIZES):
        on_step(place / len(SIZES))
        for _ in range(STEPS):
            source_rows = np.r_[source.sample, source.sample[_nearest(fixed, moved)], known[:, 0]]
            target_rows = np.r_[target.sample[_nearest(moved, fixed)], target.sample, known[:, 1]]
            matched_sources = source.directions(source_rows, size, WHITENING)
            product = matched_sources.T @ target.directions(target_rows, size, WHITENING)
            moved = normalize(source.directions(source.sample, size, WHITENING) @ nearest_orthogonal(product))
            fixed = target.directions(target.sample, size, WHITENING)
        if size >= min(len(source.variances), len(target.variances)):
            break
    return _spread_keeping_map(source.coordinates[source_rows], target.coordinates[target_rows])


def _nearest(queries: Tensor, gallery: Tensor) -> np.ndarray:
    """By CSLS, which marks down the rows that are near to everything."""
    hubness = exactly_nearest(gallery, queries[:HUB_ROWS], HUB_NEIGHBOURS).cosines.mean(1)
    blocks = row_blocks(len(queries), len(gallery))
    found = [best_columns(torch.addmm(hubness, queries[block], gallery.T, beta=-0.5)) for block in blocks]
    return torch.cat(found).numpy()


def _spread_keeping_map(source: Tensor, target: Tensor) -> Tensor:
    """A rotation between partly whitened sides.

    A neighbour shares only the broad features of the true partner. Least squares on such matches would shrink
    the fine ones away, and search needs those.
    """
    source, target = source.double(), target.double()
    inward = _covariance_power(source, -MAP_WHITENING / 2)
    product = inward @ source.T @ target @ _covariance_power(target, -MAP_WHITENING / 2)
    matrix = inward @ nearest_orthogonal(product) @ _covariance_power(target, MAP_WHITENING / 2)
    return (matrix * target.norm() / (source @ matrix).norm()).float()


def _covariance_power(rows: Tensor, power: float) -> Tensor:
    variances, basis = torch.linalg.eigh(rows.T @ rows / len(rows))
    return basis * (variances.clamp_min(0) + VARIANCE_FLOOR * variances[-1]) ** power @ basis.T

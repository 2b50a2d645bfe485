"""Nearest neighbours by cosine, in a time that grows about linearly with the rows."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from hippa.utils.blocks import row_blocks

# A larger gallery is split into cells, as in an inverted file index. Up to this size that saves nothing.
MAX_EXACT_ROWS = 12_000
CELL_ROWS = 500  # Enough for fast matrix products.
SEARCHED_CELLS = 10  # A query's nearest cells, which nearly always hold its nearest rows.
K_MEANS_STEPS = 6  # Clusters need only be rough.
ROWS_PER_CLUSTER = 100  # More would hardly move a centre.
# Cosines closer than this are those of one row and its copy, up to rounding in float32.
SAME_COSINE = 1e-5


class Neighbours(NamedTuple):
    """For each query, its nearest rows of the gallery and their cosines, nearest first."""

    cosines: Tensor
    rows: Tensor


def distance_ratios(cosines: Tensor, rival_cosines: Tensor) -> Tensor:
    """Each pair's cosine distance over that of its rivals. Above 1, the rivals fit better."""
    return (1 - cosines).clamp_min(0) / cosine_distances(rival_cosines)


def margins(ratios: Tensor) -> Tensor:
    """From `distance_ratios` to how clearly each pair beats its rivals, from -1 to 1."""
    return (1 - ratios).clamp_min(-1)


def cosine_distances(cosines: Tensor) -> Tensor:
    """They stay above zero, so that one may divide by them."""
    return (1 - cosines).clamp_min(SAME_COSINE)


def k_means(points: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """The unit centres of `count` clusters of unit rows."""
    points = points[torch.randperm(len(points), generator=generator)[: ROWS_PER_CLUSTER * count]]
    centres = points[:count]
    for _ in range(K_MEANS_STEPS):
        sums = torch.zeros_like(centres).index_add_(0, _best_columns(points @ centres.T), points)
        centres = torch.where(sums.any(1, keepdim=True), normalize(sums), centres)
    return centres


def _best_columns(scores: Tensor) -> Tensor:
    """Each row's argmax, which NumPy finds several times as fast as torch does."""
    return torch.from_numpy(scores.numpy().argmax(-1))


def nearest(queries: Tensor, gallery: Tensor, count: int, generator: torch.Generator) -> Neighbours:
    """Exact in a small gallery, and approximate in a large one. The rows have unit length."""
    if len(gallery) <= MAX_EXACT_ROWS:
        return exactly_nearest(queries, gallery, count)
    centres = k_means(gallery, math.ceil(len(gallery) / CELL_ROWS), generator)
    homes = exactly_nearest(gallery, centres, count=1).rows[:, 0]
    searched = exactly_nearest(queries, centres, count=SEARCHED_CELLS).rows
    shape = len(queries), count
    best = Neighbours(queries.new_full(shape, -1.0), homes.new_zeros(shape))
    for cell in homes.unique():
        members = (homes == cell).nonzero()[:, 0]
        visitors = (searched == cell).any(1).nonzero()[:, 0]
        if len(visitors):
            found = exactly_nearest(queries[visitors], gallery[members], count)
            cosines, places = torch.cat([best.cosines[visitors], found.cosines], 1).topk(count)
            best.rows[visitors] = torch.cat([best.rows[visitors], members[found.rows]], 1).gather(1, places)
            best.cosines[visitors] = cosines
    return best


def nearest_among(queries: Tensor, gallery: Tensor, candidates: Tensor) -> Neighbours:
    """Each query's own candidates, which are rows of the gallery, from the nearest to the farthest."""
    columns = [torch.linalg.vecdot(queries, gallery[rows]) for rows in candidates.T]
    cosines, order = torch.stack(columns, dim=1).sort(descending=True)
    return Neighbours(cosines, candidates.gather(1, order))


def exactly_nearest(queries: Tensor, gallery: Tensor, count: int) -> Neighbours:
    """By comparing each query with every row of the gallery."""
    count = min(count, len(gallery))
    found = [(queries[block] @ gallery.T).topk(count) for block in row_blocks(len(queries), len(gallery))]
    return Neighbours(torch.cat([top.values for top in found]), torch.cat([top.indices for top in found]))

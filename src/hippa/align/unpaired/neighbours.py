"""Nearest neighbours by cosine, in a time that grows about linearly with the rows."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

# A larger gallery is parted into cells of about so many rows, of which a query searches the nearest few.
MAX_EXACT_ROWS, CELL_ROWS, SEARCHED_CELLS = 12_000, 500, 10
# Clusters need only be rough: so many steps of k-means, on so many rows for each at most.
K_MEANS_STEPS, ROWS_PER_CLUSTER = 6, 100
# So many cosines are held at once.
BLOCK_SIZE = 4_000_000


class Neighbours(NamedTuple):
    """For each query, its nearest rows of the gallery and their cosines, nearest first."""

    cosines: Tensor
    rows: Tensor


def k_means(points: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """The unit centres of so many clusters of unit rows."""
    points = points[torch.randperm(len(points), generator=generator)[: ROWS_PER_CLUSTER * count]]
    centres = points[:count]
    for _ in range(K_MEANS_STEPS):
        sums = torch.zeros_like(centres).index_add_(0, best_columns(points @ centres.T), points)
        centres = torch.where(sums.any(1, keepdim=True), normalize(sums), centres)
    return centres


def best_columns(scores: Tensor) -> Tensor:
    """Each row's argmax, which NumPy finds several times as fast as torch does."""
    return torch.from_numpy(scores.numpy().argmax(-1))


def nearest(queries: Tensor, gallery: Tensor, count: int, generator: torch.Generator) -> Neighbours:
    """Exact in a small gallery, and approximate in a large one. The rows have unit length."""
    if len(gallery) <= MAX_EXACT_ROWS:
        return _exact(queries, gallery, count)
    centres = k_means(gallery, math.ceil(len(gallery) / CELL_ROWS), generator)
    homes, searched = _exact(gallery, centres, 1).rows[:, 0], _exact(queries, centres, SEARCHED_CELLS).rows
    best = Neighbours(
        torch.full((len(queries), count), -1.0), torch.zeros((len(queries), count), dtype=torch.long)
    )
    for cell in homes.unique():
        members, visitors = (homes == cell).nonzero()[:, 0], (searched == cell).any(1).nonzero()[:, 0]
        found = _exact(queries[visitors], gallery[members], count)
        cosines, places = torch.cat([best.cosines[visitors], found.cosines], 1).topk(count)
        best.rows[visitors] = torch.cat([best.rows[visitors], members[found.rows]], 1).gather(1, places)
        best.cosines[visitors] = cosines
    return best


def _exact(queries: Tensor, gallery: Tensor, count: int) -> Neighbours:
    blocks = queries.split(max(BLOCK_SIZE // len(gallery), 1))
    found = [(block @ gallery.T).topk(min(count, len(gallery))) for block in blocks]
    return Neighbours(torch.cat([own.values for own in found]), torch.cat([own.indices for own in found]))

"""Finding the right partners of flagged pairs, among the flagged pairs' targets."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from hippa.align.centred import CentredPairs
from hippa.align.scorer import Scorer, all_scores

CANDIDATES = 8
# Beyond this many flagged pairs, targets are grouped into cells and each source searches only a few.
MAX_EXHAUSTIVE, CELL_ROWS, CELLS_SEARCHED = 20_000, 1000, 3
TILE = 2048
OFFSETS = (1, -1, 2, -2)


def find_partners(
    pairs: CentredPairs, scorer: Scorer, flagged: np.ndarray, least_score: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each flagged row: its partner's row or -1, and their score. No target is used twice."""
    edges = [*_neighbour_edges(pairs, scorer, flagged)]
    for sources, targets in _cells(pairs, scorer, flagged):
        for start in range(0, len(targets), TILE):
            edges += _best_edges(pairs, scorer, sources, targets[start : start + TILE], least_score)
    sources, targets, scores = (np.concatenate(column) for column in zip(*edges, strict=True))
    order = np.flatnonzero((scores > least_score) & (sources != targets))
    order = order[np.argsort(-scores[order], kind="stable")]
    partner, score = np.full(len(pairs), -1), np.full(len(pairs), np.nan)
    taken = np.zeros(len(pairs), bool)
    while len(order):  # Greedily: each round takes the edges that are the best of both their ends.
        chosen = order[_first_of_its_kind(sources[order]) & _first_of_its_kind(targets[order])]
        partner[sources[chosen]], score[sources[chosen]] = targets[chosen], scores[chosen]
        taken[targets[chosen]] = True
        order = order[(partner[sources[order]] < 0) & ~taken[targets[order]]]
    return partner[flagged], score[flagged]


Edges = tuple[np.ndarray, np.ndarray, np.ndarray]


def _first_of_its_kind(rows: np.ndarray) -> np.ndarray:
    places, first = np.arange(len(rows)), np.full(rows.max() + 1, len(rows))
    np.minimum.at(first, rows, places)
    return first[rows] == places


def _neighbour_edges(pairs: CentredPairs, scorer: Scorer, flagged: np.ndarray) -> Iterator[Edges]:
    """Where cells could hide a partner, the next rows are tried too: files are often off by a row."""
    for offset in OFFSETS if len(flagged) > MAX_EXHAUSTIVE else ():
        rows = flagged[np.isin(flagged + offset, flagged)]
        some = rows[:: max(len(rows) // 2000, 1)]
        if len(some) and _mostly_better(pairs, scorer, some, offset):
            for chunk in pairs.chunks(rows):
                yield chunk, chunk + offset, _scores(pairs, scorer, chunk, offset)


def _mostly_better(pairs: CentredPairs, scorer: Scorer, rows: np.ndarray, offset: int) -> bool:
    return bool(np.mean(_scores(pairs, scorer, rows, offset) > _scores(pairs, scorer, rows, 0)) > 0.55)


def _scores(pairs: CentredPairs, scorer: Scorer, rows: np.ndarray, offset: int) -> np.ndarray:
    return scorer.score(pairs.source.take(rows), pairs.target.take(rows + offset))[0].numpy()


def _best_edges(
    pairs: CentredPairs, scorer: Scorer, sources: np.ndarray, targets: np.ndarray, least_score: float
) -> Iterator[Edges]:
    coordinates = scorer.targets(pairs.target.take(targets))
    for start in range(0, len(sources), TILE):
        rows = sources[start : start + TILE]
        scores = all_scores(scorer.predictions(pairs.source.take(rows)), *coordinates)
        best, columns = (part.numpy() for part in scores.topk(min(CANDIDATES, len(targets))))
        good = best > least_score
        yield rows[good.nonzero()[0]], targets[columns[good]], best[good]


def _cells(
    pairs: CentredPairs, scorer: Scorer, flagged: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Groups of sources with the targets to search for them, by spherical k-means on the predictions."""
    if len(flagged) <= MAX_EXHAUSTIVE:
        yield flagged, flagged
        return
    count = len(flagged) // CELL_ROWS
    some = scorer.predictions(
        pairs.source.take(flagged[:: len(flagged) // MAX_EXHAUSTIVE][: 2 * MAX_EXHAUSTIVE])
    )
    centres = some[torch.linspace(0, len(some) - 1, count).long()]
    for _ in range(5):
        nearest = (some @ centres.T).argmax(1)
        centres = torch.nn.functional.normalize(torch.zeros_like(centres).index_add_(0, nearest, some))

    def closest(vectors: Tensor, how_many: int) -> np.ndarray:
        return (vectors @ centres.T).topk(min(how_many, count)).indices.numpy()

    searched, homes = [], []
    for chunk in pairs.chunks(flagged):
        searched.append(closest(scorer.predictions(pairs.source.take(chunk)), CELLS_SEARCHED))
        homes.append(closest(scorer.whitened(pairs.target.take(chunk)), 1))
    yield from zip(
        *(_members(np.concatenate(cells), flagged, count) for cells in (searched, homes)), strict=True
    )


def _members(cells: np.ndarray, rows: np.ndarray, count: int) -> list[np.ndarray]:
    order = np.argsort(cells.ravel(), kind="stable")
    return np.split(rows[order // cells.shape[1]], np.bincount(cells.ravel(), minlength=count).cumsum()[:-1])

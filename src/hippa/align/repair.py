"""Finding the right partners of flagged pairs, among the flagged pairs' targets."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from hippa.align.centred import CentredPairs
from hippa.align.scorer import Scorer, best_scores

CANDIDATES = 8
# Beyond this many flagged pairs, targets are grouped into cells and each source searches only a few.
MAX_EXHAUSTIVE, CELL_ROWS, WIDE_SEARCH = 20_000, 1000, 4
# The shares of its sources that a wave over one cell, and a wide one, must settle to be repeated.
NARROW_YIELD, WIDE_YIELD = 0.3, 0.15
# If fewer sources than this find a strong target, the partners are not in the file.
FUTILE = 0.01
TILE = 2048
OFFSETS = (1, -1, 2, -2)

Edges = tuple[np.ndarray, np.ndarray, np.ndarray]


def find_partners(
    pairs: CentredPairs, scorer: Scorer, flagged: np.ndarray, least_score: float, settled_score: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each flagged row: its partner's row or -1, and their score. No target is used twice.

    Many rows are searched in waves. A match that alone passes `settled_score` leaves, so each is cheaper.
    """
    partner, score = np.full(len(pairs), -1), np.full(len(pairs), np.nan)
    sources = targets = flagged
    edges, cells = [*_neighbour_edges(pairs, scorer, flagged)], 1
    while True:
        for group in _groups(pairs, scorer, sources, targets, cells):
            edges += _best_edges(pairs, scorer, *group, least_score)
        ends, others, scores = (np.concatenate(column) for column in zip(*edges, strict=True))
        chosen = _greedy_matching(ends, others, scores, least_score)
        settled = _unrivalled(chosen, ends, others, scores > settled_score)
        share = len(settled) / len(sources)
        futile = np.count_nonzero(scores > settled_score) < FUTILE * len(sources)
        spent = cells > 1 and share < WIDE_YIELD
        last = len(sources) <= MAX_EXHAUSTIVE or share == 1 or futile or spent
        kept = chosen if last else settled
        partner[ends[kept]], score[ends[kept]] = others[kept], scores[kept]
        if last:
            return partner[flagged], score[flagged]
        sources, targets = sources[partner[sources] < 0], targets[~np.isin(targets, others[kept])]
        still_open = np.isin(ends, sources) & np.isin(others, targets)
        edges = [(ends[still_open], others[still_open], scores[still_open])]
        cells = cells if share > NARROW_YIELD else WIDE_SEARCH


def _greedy_matching(
    sources: np.ndarray, targets: np.ndarray, scores: np.ndarray, least: float
) -> np.ndarray:
    """The chosen edges. Each round takes those that are the best of both their ends."""
    order = np.flatnonzero((scores > least) & (sources != targets))
    order, chosen = order[np.argsort(-scores[order], kind="stable")], [order[:0]]
    while len(order):
        chosen.append(best := order[_first_of_its_kind(sources[order]) & _first_of_its_kind(targets[order])])
        order = order[~np.isin(sources[order], sources[best]) & ~np.isin(targets[order], targets[best])]
    return np.concatenate(chosen)


def _unrivalled(
    chosen: np.ndarray, sources: np.ndarray, targets: np.ndarray, strong: np.ndarray
) -> np.ndarray:
    """The strong ones whose source has no other strong target. Where one look-alike is, there are several."""
    match = np.full(sources.max(initial=0) + 1, -1)
    match[sources[chosen]] = targets[chosen]
    rivalled = sources[strong & (match[sources] != targets)]
    return chosen[strong[chosen] & ~np.isin(sources[chosen], rivalled)]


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
    tiles = [(tile, scorer.targets(pairs.target.take(tile))) for tile in _tiles(targets)]
    for rows in _tiles(sources):
        predictions = scorer.predictions(pairs.source.take(rows))
        for tile, coordinates in tiles:
            best, columns = (part.numpy() for part in best_scores(predictions, *coordinates, CANDIDATES))
            good = best > least_score
            yield rows[good.nonzero()[0]], tile[columns[good]], best[good]


def _tiles(rows: np.ndarray) -> Iterator[np.ndarray]:
    return (rows[start : start + TILE] for start in range(0, len(rows), TILE))


def _groups(
    pairs: CentredPairs, scorer: Scorer, sources: np.ndarray, targets: np.ndarray, cells: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Sources with the targets to search for them, by spherical k-means on the predictions."""
    if len(sources) <= MAX_EXHAUSTIVE:
        yield sources, targets
        return
    count = len(sources) // CELL_ROWS
    some = scorer.predictions(
        pairs.source.take(sources[:: len(sources) // MAX_EXHAUSTIVE][: 2 * MAX_EXHAUSTIVE])
    )
    centres = normalize(some[torch.linspace(0, len(some) - 1, count).long()])
    for _ in range(5):
        centres = normalize(torch.zeros_like(centres).index_add_(0, (some @ centres.T).argmax(1), some))

    from_source, from_target = scorer.along(centres)
    searched = [
        from_source(pairs.source.take(rows)).topk(min(cells, count)).indices for rows in pairs.chunks(sources)
    ]
    homes = [from_target(pairs.target.take(rows)).argmax(1, keepdim=True) for rows in pairs.chunks(targets)]
    for own_sources, own_targets in zip(
        _members(searched, sources, count), _members(homes, targets, count), strict=True
    ):
        # Alike targets may crowd one cell, and must not all be held at once.
        for start in range(0, len(own_targets), MAX_EXHAUSTIVE):
            yield own_sources, own_targets[start : start + MAX_EXHAUSTIVE]


def _members(blocks: list[Tensor], rows: np.ndarray, count: int) -> list[np.ndarray]:
    cells = torch.cat(blocks).numpy()
    order = np.argsort(cells.ravel(), kind="stable")
    return np.split(rows[order // cells.shape[1]], np.bincount(cells.ravel(), minlength=count).cumsum()[:-1])

"""Finding the right partners of flagged pairs, among the flagged pairs' targets."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from hippa.matching.agreement.offsets import OFFSETS
from hippa.matching.centred import CentredPairs
from hippa.matching.neighbours import k_means
from hippa.matching.result import NO_PARTNER
from hippa.matching.scorer import Scorer, best_scores

CANDIDATES = 8  # Targets that a source keeps from each tile, for when its best ones go to other sources.
# Beyond this many flagged pairs, comparing all takes minutes. Targets are then grouped into cells.
MAX_EXHAUSTIVE = 20_000
CELL_ROWS = 1000  # Enough for fast matrix products.
WIDE_SEARCH = 4  # Cells that a source searches once its nearest one yields little.
# The share of its sources that a wave must settle to repay another: over one cell, and over several.
NARROW_YIELD = 0.3
WIDE_YIELD = 0.15
FUTILE_SHARE = 0.01  # If fewer sources than this find a strong target, the partners are not in the file.
TILE = 2048  # Sources, and targets, whose scores are held at once.
OFFSET_ROWS = 2000  # Rows on which an offset is tried.
OFFSET_WINS = 0.55  # It is followed if it raises this share of their scores: four standard errors above half.


class Edges(NamedTuple):
    """Candidate matches: source rows, target rows, and the score of each match."""

    sources: np.ndarray
    targets: np.ndarray
    scores: np.ndarray

    def where(self, chosen: np.ndarray) -> "Edges":
        """Those that an index or a mask picks."""
        return Edges(self.sources[chosen], self.targets[chosen], self.scores[chosen])


def find_partners(
    pairs: CentredPairs, scorer: Scorer, flagged: np.ndarray, least_score: float, settled_score: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each flagged row: its partner's row or -1, and their score. No target is used twice.

    Many rows are searched in waves. A match that alone passes `settled_score` leaves, so each is cheaper.
    """
    partner, score = np.full(len(pairs), NO_PARTNER), np.full(len(pairs), np.nan)
    sources = targets = flagged
    found = list(_neighbour_edges(pairs, scorer, flagged)) if len(flagged) > MAX_EXHAUSTIVE else []
    cells = 1
    while True:
        for group in _groups(pairs, scorer, sources, targets, cells):
            found += _best_edges(pairs, scorer, *group, least_score)
        edges = Edges(*map(np.concatenate, zip(*found, strict=True)))
        chosen = _greedy_matching(edges, least_score)
        settled = _unrivalled(chosen, edges, settled_score)
        settled_share = len(settled.sources) / len(sources)
        is_futile = np.count_nonzero(edges.scores > settled_score) < FUTILE_SHARE * len(sources)
        is_spent = cells > 1 and settled_share < WIDE_YIELD
        is_last = len(sources) <= MAX_EXHAUSTIVE or settled_share == 1 or is_futile or is_spent
        kept = chosen if is_last else settled
        partner[kept.sources], score[kept.sources] = kept.targets, kept.scores
        if is_last:
            return partner[flagged], score[flagged]
        sources, targets = sources[partner[sources] == NO_PARTNER], targets[~np.isin(targets, kept.targets)]
        found = [edges.where(np.isin(edges.sources, sources) & np.isin(edges.targets, targets))]
        cells = cells if settled_share > NARROW_YIELD else WIDE_SEARCH


def _greedy_matching(edges: Edges, least_score: float) -> Edges:
    """Each round takes the edges that are the best of both their ends."""
    sources, targets, scores = edges
    order = np.flatnonzero((scores > least_score) & (sources != targets))
    order, chosen = order[np.argsort(-scores[order], kind="stable")], [order[:0]]
    while len(order):
        best = order[_first_of_its_kind(sources[order]) & _first_of_its_kind(targets[order])]
        chosen.append(best)
        order = order[~np.isin(sources[order], sources[best]) & ~np.isin(targets[order], targets[best])]
    return edges.where(np.concatenate(chosen))


def _unrivalled(chosen: Edges, edges: Edges, strong_score: float) -> Edges:
    """The strong ones whose source has no other strong target. Where one look-alike is, there are several."""
    match = np.full(edges.sources.max(initial=0) + 1, NO_PARTNER)
    match[chosen.sources] = chosen.targets
    rivalled = edges.sources[(edges.scores > strong_score) & (match[edges.sources] != edges.targets)]
    return chosen.where((chosen.scores > strong_score) & ~np.isin(chosen.sources, rivalled))


def _first_of_its_kind(rows: np.ndarray) -> np.ndarray:
    places, first = np.arange(len(rows)), np.full(rows.max() + 1, len(rows))
    np.minimum.at(first, rows, places)
    return first[rows] == places


def _neighbour_edges(pairs: CentredPairs, scorer: Scorer, flagged: np.ndarray) -> Iterator[Edges]:
    """Where cells could hide a partner, the next rows are tried too: files are often off by a row."""
    for offset in OFFSETS:
        rows = flagged[np.isin(flagged + offset, flagged)]
        some = rows[:: max(len(rows) // OFFSET_ROWS, 1)]
        if len(some) and _mostly_better(pairs, scorer, some, offset):
            for chunk in pairs.chunks(rows):
                yield Edges(chunk, chunk + offset, _scores(pairs, scorer, chunk, offset))


def _mostly_better(pairs: CentredPairs, scorer: Scorer, rows: np.ndarray, offset: int) -> bool:
    return bool(np.mean(_scores(pairs, scorer, rows, offset) > _scores(pairs, scorer, rows, 0)) > OFFSET_WINS)


def _scores(pairs: CentredPairs, scorer: Scorer, rows: np.ndarray, offset: int) -> np.ndarray:
    scores, _ = scorer.score(pairs.source.take(rows), pairs.target.take(rows + offset))
    return scores.numpy()


def _best_edges(
    pairs: CentredPairs, scorer: Scorer, sources: np.ndarray, targets: np.ndarray, least_score: float
) -> Iterator[Edges]:
    tiles = [(tile, scorer.targets(pairs.target.take(tile))) for tile in _tiles(targets)]
    for rows in _tiles(sources):
        predictions = scorer.predictions(pairs.source.take(rows))
        for tile, coordinates in tiles:
            best, columns = (part.numpy() for part in best_scores(predictions, *coordinates, CANDIDATES))
            good = best > least_score
            yield Edges(rows.repeat(good.sum(1)), tile[columns[good]], best[good])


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
    some = sources[:: len(sources) // MAX_EXHAUSTIVE]
    directions = normalize(scorer.predictions(pairs.source.take(some)))
    centres = k_means(directions, count, torch.Generator().manual_seed(0))

    from_source, from_target = scorer.along(centres)
    searched = [
        from_source(pairs.source.take(rows)).topk(min(cells, count)).indices for rows in pairs.chunks(sources)
    ]
    homes = [from_target(pairs.target.take(rows)).argmax(1, keepdim=True) for rows in pairs.chunks(targets)]
    visitors, members = _members(searched, sources, count), _members(homes, targets, count)
    for cell_sources, cell_targets in zip(visitors, members, strict=True):
        # Alike targets may crowd one cell, and must not all be held at once.
        for start in range(0, len(cell_targets), MAX_EXHAUSTIVE):
            yield cell_sources, cell_targets[start : start + MAX_EXHAUSTIVE]


def _members(blocks: list[Tensor], rows: np.ndarray, count: int) -> list[np.ndarray]:
    cells = torch.cat(blocks).numpy()
    order = np.argsort(cells.ravel(), kind="stable")
    return np.split(rows[order // cells.shape[1]], np.bincount(cells.ravel(), minlength=count).cumsum()[:-1])

"""Exact search by cosine, over a corpus that is read a block at a time."""

from collections.abc import Callable

import numpy as np

from hippa.utils.arrays import release_pages
from hippa.utils.blocks import row_blocks
from hippa.utils.scores import unit_rows

Transform = Callable[[np.ndarray], np.ndarray]


def search(
    queries: np.ndarray, corpus: np.ndarray, rows: np.ndarray, depth: int, transform: Transform = np.asarray
) -> np.ndarray:
    """Each query's nearest documents, best first. A tie goes to the earlier one.

    Parameters
    ----------
    queries, corpus : ndarray
        The corpus may be memory-mapped.
    rows : ndarray
        The corpus's rows that are the documents.
    depth : int
        How many to return for each query, if there are as many.
    transform : callable
        Is applied to the documents first.

    Returns
    -------
    ndarray of shape (queries, depth)
        Places in `rows`.
    """
    queries, depth = _directions(queries), min(depth, len(rows))
    best = np.zeros((len(queries), depth), int)
    best_scores = np.full((len(queries), depth), -np.inf, np.float32)
    for block in row_blocks(len(rows), max(*queries.shape, corpus.shape[1])):
        scores = queries @ _directions(transform(corpus[rows[block]])).T
        release_pages(corpus)
        # Few documents of a later block beat a query's worst so far, and only those need sorting.
        threshold = best_scores[:, -1:]
        if block.start == 0 and scores.shape[1] > depth:
            threshold = np.nextafter(np.partition(scores, -depth)[:, -depth, None], -np.inf)
        owners, columns = np.nonzero(scores > threshold)
        best, best_scores = _merged(best, best_scores, owners, block.start + columns, scores[owners, columns])
    return best


def rerank(queries: np.ndarray, corpus: np.ndarray, rows: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """The same candidates, which are places in `rows`, in the order of their cosine in this corpus."""
    ranked = np.empty_like(candidates)
    for place, query in enumerate(_directions(queries)):
        documents = np.sort(candidates[place])
        cosines = _directions(corpus[rows[documents]]) @ query
        ranked[place] = documents[np.argsort(-cosines, kind="stable")]
        release_pages(corpus)
    return ranked


def _merged(
    best: np.ndarray, best_scores: np.ndarray, owners: np.ndarray, documents: np.ndarray, scores: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each query's best of those that it had and its new ones. `owners` is sorted."""
    counts, depth = np.bincount(owners, minlength=len(best)), best.shape[1]
    places = depth + np.arange(len(owners)) - (counts.cumsum() - counts)[owners]
    widening = [(0, 0), (0, counts.max())]
    best, best_scores = np.pad(best, widening), np.pad(best_scores, widening, constant_values=-np.inf)
    best[owners, places], best_scores[owners, places] = documents, scores
    order = np.argsort(-best_scores, kind="stable")[:, :depth]
    return np.take_along_axis(best, order, 1), np.take_along_axis(best_scores, order, 1)


def _directions(vectors: np.ndarray) -> np.ndarray:
    at_least_float32 = vectors.astype(np.result_type(vectors, np.float32), copy=False)
    return unit_rows(at_least_float32).astype(np.float32, copy=False)

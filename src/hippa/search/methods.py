"""The ways to search, from keeping the old model to embedding everything again."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hippa.maps import Map
from hippa.maps.base import BLEND_WEIGHT
from hippa.search.collection import Collection
from hippa.search.corpus import NO_DOCUMENT, Chunks, Corpus
from hippa.search.measures import DEEP_CUTOFF
from hippa.search.ranking import METRICS, Leaderboard, Products
from hippa.utils.progress import OnProgress

METHODS = {
    "old": "keep the old model",
    "mapped": "use the adapter",
    "blended": "blend the adapter with the old model",
    "reranked": "use the adapter, then rerank",
    "old_reranked": "keep the old model, then rerank",
    "new": "embed everything again",
}
RERANKED = {"reranked": "mapped", "old_reranked": "old"}  # Each rerank's source of candidates.


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How the user's store searches."""

    direction: str  # What the adapter maps: "corpus" or "queries".
    metric: str | None = None  # None if the user named none.
    normalize: bool = False  # Whether the mapped vectors are scaled to length 1.
    rerank_depth: int = DEEP_CUTOFF  # How many candidates are reranked with their new vectors.

    @property
    def searched_by(self) -> str:
        """The metric in force."""
        return self.metric or "cosine"


class Lengths:
    """The shortest and the longest of some vectors, zeros apart."""

    def __init__(self) -> None:
        self.shortest, self.longest = np.inf, 0.0

    def include(self, lengths: np.ndarray) -> None:
        """Widen the range to these."""
        self.shortest = min(self.shortest, float(lengths[lengths > 0].min(initial=np.inf)))
        self.longest = max(self.longest, float(lengths.max()))


class Searcher:
    """Searches a collection in every way that its vectors allow.

    Attributes
    ----------
    lengths : dict
        Those of the documents that "old" and "mapped" have searched so far.
    """

    def __init__(
        self, adapter: Map, collection: Collection, settings: Settings, on_progress: OnProgress
    ) -> None:
        self._adapter = adapter
        self._collection = collection
        self._settings = settings
        self._on_progress = on_progress
        self.lengths = {"old": Lengths(), "mapped": Lengths()}
        if settings.direction == "queries":
            self._mapped_queries = adapter(collection.new_queries, normalize=settings.normalize)
            self._blended_queries = adapter.blend(collection.new_queries, collection.old_queries)

    def rankings(self, documents: np.ndarray) -> dict[str, dict[str, np.ndarray]]:
        """By metric and by method. The metrics that are not in force have only "old" and "mapped"."""
        metric, new_corpus = self._settings.searched_by, self._collection.new_corpus
        rankings = self._search_old_corpus(documents)
        if new_corpus is not None and new_corpus.has_vector[documents].all():
            self._on_progress("searching with the new model")
            for method, first_stage in RERANKED.items():
                rankings[metric][method] = self._reranked(new_corpus, rankings[metric][first_stage])
            rankings[metric]["new"] = self._search_new_corpus(new_corpus, documents)
        return rankings

    def _search_old_corpus(self, documents: np.ndarray) -> dict[str, dict[str, np.ndarray]]:
        """In one pass, since reading and mapping the documents is most of the work."""
        self._on_progress("searching with the old model and the adapter")
        corpus, depth = self._collection.old_corpus, max(DEEP_CUTOFF, self._settings.rerank_depth)
        boards = {
            metric: {method: self._board(min(depth, len(documents))) for method in self.lengths}
            for metric in METRICS
        }
        boards[self._settings.searched_by]["blended"] = self._board(DEEP_CUTOFF)
        for chunks in corpus.blocks(documents, width=max(self._collection.new_queries.shape)):
            for metric, method, scores in self._scores(corpus.read(chunks)):
                boards[metric][method].offer(chunks.documents, chunks.best(scores))
        return {
            metric: {method: board.ranking for method, board in by_method.items()}
            for metric, by_method in boards.items()
        }

    def _scores(self, vectors: np.ndarray) -> Iterator[tuple[str, str, np.ndarray]]:
        settings = self._settings
        old = Products(self._collection.old_queries, vectors)
        if settings.direction == "corpus":
            mapped_vectors = self._adapter(vectors, normalize=settings.normalize)
            mapped = Products(self._collection.new_queries, mapped_vectors)
            blended = old.cosines() + BLEND_WEIGHT * mapped.cosines()
        else:
            mapped = Products(self._mapped_queries, vectors)
            blended = Products(self._blended_queries, vectors).scores(settings.searched_by)
        yield settings.searched_by, "blended", blended
        for method, products in (("old", old), ("mapped", mapped)):
            self.lengths[method].include(products.lengths)
            for metric in METRICS:
                yield metric, method, products.scores(metric)

    def _search_new_corpus(self, corpus: Corpus, documents: np.ndarray) -> np.ndarray:
        queries, board = self._collection.new_queries, self._board(DEEP_CUTOFF)
        for chunks in corpus.blocks(documents, width=len(queries)):
            board.offer(chunks.documents, self._new_scores(queries, corpus, chunks))
        return board.ranking

    def _reranked(self, corpus: Corpus, first_stage: np.ndarray) -> np.ndarray:
        ranking = first_stage.copy()
        for query, candidates in zip(self._collection.new_queries, ranking, strict=True):
            best = candidates[: self._settings.rerank_depth]
            chunks = corpus.chunks(np.sort(best[best != NO_DOCUMENT]))
            (scores,) = self._new_scores(query[None], corpus, chunks)
            order = np.lexsort((self._collection.tie_ranks[chunks.documents], -scores))
            candidates[: len(order)] = chunks.documents[order]
        return ranking

    def _new_scores(self, queries: np.ndarray, corpus: Corpus, chunks: Chunks) -> np.ndarray:
        return chunks.best(Products(queries, corpus.read(chunks)).scores(self._settings.searched_by))

    def _board(self, depth: int) -> Leaderboard:
        return Leaderboard(self._collection.own_documents, depth, self._collection.tie_ranks)

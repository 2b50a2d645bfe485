"""Keeping the old model, against using the adapter, against embedding everything again."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hippa.data.checks import row_hashes
from hippa.errors import InputError
from hippa.maps import Map
from hippa.search.collection import NO_ROW, Collection
from hippa.search.measures import CUTOFF, DEEP_CUTOFF, Estimate, Grades, estimate, measure
from hippa.search.ranking import rerank, search

METHODS = {
    "old": "keep the old model",
    "mapped": "use the adapter",
    "reranked": "use the adapter, then rerank",
    "new": "embed everything again",
}
MAIN_MEASURE = "ndcg_at_10"
# Documents that the adapter never saw are judged apart once it saw this share of all, if so many are left.
MIN_SEEN_SHARE, MIN_UNSEEN = 0.05, 100
# No working search scores this low. Such a score comes from a mistake in the input.
IMPLAUSIBLE = 0.02


@dataclass(frozen=True)
class Comparison:
    """Each method's measures on one set of documents. `values[method][measure]` has one for each query."""

    documents: int
    values: dict[str, dict[str, np.ndarray]]

    @property
    def queries(self) -> int:
        """How many were judged."""
        return len(self.values["old"][MAIN_MEASURE])

    def score(self, method: str, name: str = MAIN_MEASURE) -> Estimate:
        """The method's mean over the queries."""
        return estimate(self.values[method][name])

    def gain(self, method: str, name: str = MAIN_MEASURE) -> Estimate:
        """Its gain over the old model, paired by query."""
        return estimate(self.values[method][name] - self.values["old"][name], least=-1)


@dataclass(frozen=True)
class Evaluation:
    """What `hippa evaluate` found.

    Attributes
    ----------
    direction : {"corpus", "queries"}
        What the adapter maps.
    has_qrels : bool
        If not, the new model's own ten nearest documents stand in for the relevant ones.
    rerank_depth : int
    overall : Comparison
    unseen : Comparison, optional
        On the documents that the adapter was not fitted on, if it was fitted on many of them.
    seen_share : float
        The share of the documents that it was fitted on, as far as it can tell.
    notes : list of str
    """

    direction: str
    has_qrels: bool
    rerank_depth: int
    overall: Comparison
    unseen: Comparison | None
    seen_share: float
    notes: list[str]

    @property
    def decisive(self) -> Comparison | None:
        """What a verdict may rest on. Without qrels, documents that the adapter learned prove nothing."""
        return self.overall if self.has_qrels or self.seen_share < MIN_SEEN_SHARE else self.unseen

    @property
    def outcome(self) -> str:
        """Whether the adapter is "better" or "worse" than the old model, or whether that is "unclear"."""
        if self.decisive is None:
            return "unclear"
        gain = self.decisive.gain("mapped")
        return "better" if gain.low > 0 else "worse" if gain.high < 0 else "unclear"

    def passes(self, margin: float) -> bool:
        """Whether the adapter is shown to lose at most this much against the old model."""
        if self.decisive is None or (self.has_qrels and self.overall.score("old").mean < IMPLAUSIBLE):
            return False
        return self.decisive.gain("mapped").low >= -margin


def evaluate(
    adapter: Map,
    collection: Collection,
    direction: str | None,
    rerank_depth: int,
    fitted_hashes: np.ndarray,
    on_progress: Callable[[str], None],
) -> Evaluation:
    """Search the collection in every way that its vectors allow.

    Parameters
    ----------
    direction : {"corpus", "queries"}, optional
        By default the dimensions tell.
    rerank_depth : int
        How many of the adapter's candidates are reranked with their new vectors.
    fitted_hashes : ndarray
        The `row_hashes` of the vectors that the adapter was fitted on.
    """
    direction, notes = _direction(adapter, collection, direction), list(collection.notes)
    documents, is_embedded = np.arange(len(collection.old_corpus)), collection.new_rows != NO_ROW
    if collection.judgements is None:
        documents = documents[is_embedded]
        if len(documents) <= CUTOFF:
            raise InputError(
                f"Only {len(documents)} documents have new vectors. Give hundreds at least, or --qrels."
            )
    elif collection.new_corpus is not None and not is_embedded.all():
        notes.append(
            f"Only {is_embedded.sum():,} of the {len(documents):,} documents have new vectors, "
            "so embedding again and reranking were not scored."
        )
    overall = _compare(adapter, collection, documents, direction, rerank_depth, on_progress)
    assert overall is not None
    for method, suspects in (
        ("old", "the ids, and the order of the rows"),
        ("mapped", "the adapter and its --direction"),
    ):
        if overall.score(method).mean < IMPLAUSIBLE:
            notes.append(f"The method '{METHODS[method]}' finds next to nothing. Check {suspects}.")
    is_seen = np.zeros(len(documents), bool)
    if len(fitted_hashes):
        is_seen = np.isin(row_hashes(collection.old_corpus, documents), fitted_hashes)
    unseen = None
    if is_seen.mean() >= MIN_SEEN_SHARE and np.count_nonzero(~is_seen) >= MIN_UNSEEN:
        unseen = _compare(adapter, collection, documents[~is_seen], direction, rerank_depth, on_progress)
    has_qrels = collection.judgements is not None
    return Evaluation(direction, has_qrels, rerank_depth, overall, unseen, float(is_seen.mean()), notes)


def _direction(adapter: Map, collection: Collection, given: str | None) -> str:
    old, new = collection.old_corpus.shape[1], collection.new_queries.shape[1]
    dims = adapter.source_dim, adapter.target_dim
    possible = [name for name, needed in (("corpus", (old, new)), ("queries", (new, old))) if dims == needed]
    if not possible or given not in (None, *possible):
        raise InputError(
            f"The adapter maps {dims[0]} dimensions to {dims[1]}, the old model has {old}, "
            f"and the new one {new}. "
            + (
                f"So its --direction is {possible[0]}."
                if possible
                else "Give an adapter between these two models."
            )
        )
    if given is None and len(possible) > 1:
        raise InputError(
            f"Both models have {old} dimensions, so they do not tell which way the adapter maps. "
            "Give --direction "
            "corpus if its source was the old model, or --direction queries if its source was the new one."
        )
    return given or possible[0]


def _compare(
    adapter: Map,
    collection: Collection,
    documents: np.ndarray,
    direction: str,
    rerank_depth: int,
    on_progress: Callable[[str], None],
) -> Comparison | None:
    """None if no query has a relevant document among these."""
    old_corpus, new_corpus, new_queries = collection.old_corpus, collection.new_corpus, collection.new_queries
    depth, new_rows = max(DEEP_CUTOFF, rerank_depth), collection.new_rows[documents]
    on_progress("searching with the old model")
    rankings = {"old": search(collection.old_queries, old_corpus, documents, DEEP_CUTOFF)}
    on_progress("searching with the adapter")
    if direction == "corpus":
        rankings["mapped"] = search(new_queries, old_corpus, documents, depth, transform=adapter)
    else:
        rankings["mapped"] = search(adapter(new_queries), old_corpus, documents, depth)
    if new_corpus is not None and (new_rows != NO_ROW).all():
        on_progress("searching with the new model")
        candidates, rest = np.hsplit(rankings["mapped"], [rerank_depth])
        rankings["reranked"] = np.hstack([rerank(new_queries, new_corpus, new_rows, candidates), rest])
        rankings["new"] = search(new_queries, new_corpus, new_rows, DEEP_CUTOFF)

    judgements: list[Grades] | None = collection.judgements
    queries = np.arange(len(new_queries))
    if judgements is None:
        judgements = [
            dict.fromkeys(nearest, 1.0) for nearest in documents[rankings["new"][:, :CUTOFF]].tolist()
        ]
    elif len(documents) < len(old_corpus):
        kept = set(documents.tolist())
        judgements = [
            {row: grade for row, grade in own.items() if row in kept and grade > 0} for own in judgements
        ]
        queries = np.flatnonzero([bool(own) for own in judgements])
    judged = [judgements[query] for query in queries]
    values = {method: measure(documents[ranking[queries]], judged) for method, ranking in rankings.items()}
    return Comparison(len(documents), values) if judged else None

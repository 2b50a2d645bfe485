"""Keeping the old model, against using the adapter, against embedding everything again."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from hippa.errors import InputError
from hippa.maps import Map
from hippa.maps.adapter import Adapter
from hippa.search.collection import NO_ROW, Collection
from hippa.search.measures import CUTOFF, DEEP_CUTOFF, Estimate, Grades, estimate, measure
from hippa.search.ranking import rerank, search
from hippa.utils.arrays import row_hashes

METHODS = {
    "old": "keep the old model",
    "mapped": "use the adapter",
    "reranked": "use the adapter, then rerank",
    "new": "embed everything again",
}
MAIN_MEASURE = "ndcg_at_10"
MIN_SEEN_SHARE = 0.05  # An adapter that saw fewer of the documents cannot flatter the scores much.
MIN_UNSEEN = 100  # The others are judged apart if there are enough of them for a search.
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
    """What `hippa evaluate` found."""

    direction: str  # What the adapter maps: "corpus" or "queries".
    has_qrels: bool  # If not, the new model's own ten nearest documents stand in for the relevant ones.
    rerank_depth: int  # How many of the adapter's candidates are reranked with their new vectors.
    overall: Comparison
    unseen: Comparison | None  # On the documents that the adapter was not fitted on, if it saw many.
    seen_share: float  # The share of the documents that it was fitted on, as far as it can tell.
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
        if gain.low > 0:
            return "better"
        return "worse" if gain.high < 0 else "unclear"

    def passes(self, margin: float) -> bool:
        """Whether the adapter is shown to lose at most this much against the old model."""
        if self.decisive is None or (self.has_qrels and self.overall.score("old").mean < IMPLAUSIBLE):
            return False
        return self.decisive.gain("mapped").low >= -margin


def evaluate(
    adapter: Adapter,
    collection: Collection,
    *,
    direction: str,
    rerank_depth: int,
    on_progress: Callable[[str], None],
) -> Evaluation:
    """Search the collection in every way that its vectors allow."""
    notes = list(collection.notes)
    compare = partial(
        _compare,
        adapter.map,
        collection,
        direction=direction,
        rerank_depth=rerank_depth,
        on_progress=on_progress,
    )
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
    overall = compare(documents)
    assert overall is not None
    for method, suspects in (
        ("old", "the ids, and the order of the rows"),
        ("mapped", "the adapter and its --direction"),
    ):
        if overall.score(method).mean < IMPLAUSIBLE:
            notes.append(f"The method '{METHODS[method]}' finds next to nothing. Check {suspects}.")
    is_seen = np.zeros(len(documents), bool)
    if len(adapter.fitted_hashes):
        is_seen = np.isin(row_hashes(collection.old_corpus, documents), adapter.fitted_hashes)
    unseen = None
    if is_seen.mean() >= MIN_SEEN_SHARE and np.count_nonzero(~is_seen) >= MIN_UNSEEN:
        unseen = compare(documents[~is_seen])
    return Evaluation(
        direction=direction,
        has_qrels=collection.judgements is not None,
        rerank_depth=rerank_depth,
        overall=overall,
        unseen=unseen,
        seen_share=float(is_seen.mean()),
        notes=notes,
    )


def find_direction(adapter: Map, *, old_dim: int, new_dim: int, given: str | None) -> str:
    """Whether the adapter maps the "corpus" or the "queries". The dimensions tell, unless they are equal."""
    dims = adapter.source_dim, adapter.target_dim
    needed = {"corpus": (old_dim, new_dim), "queries": (new_dim, old_dim)}
    possible = [direction for direction in needed if needed[direction] == dims]
    if not possible or given not in (None, *possible):
        remedy = (
            f"So its --direction is {possible[0]}."
            if possible
            else "Give an adapter between these two models."
        )
        raise InputError(
            f"The adapter maps {dims[0]} dimensions to {dims[1]}, the old model has {old_dim}, "
            f"and the new one {new_dim}. {remedy}"
        )
    if given is None and len(possible) > 1:
        raise InputError(
            f"Both models have {old_dim} dimensions, so they do not tell which way the adapter maps. Give "
            "--direction corpus if its source was the old model, or --direction queries if the new one."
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
            {row: grade for row, grade in grades.items() if row in kept and grade > 0}
            for grades in judgements
        ]
        queries = np.flatnonzero([bool(grades) for grades in judgements])
    judged = [judgements[query] for query in queries]
    values = {method: measure(documents[ranking[queries]], judged) for method, ranking in rankings.items()}
    return Comparison(len(documents), values) if judged else None

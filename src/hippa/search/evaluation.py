"""Whether to switch: the comparisons that count, and the reasons to doubt them."""

from dataclasses import dataclass

import numpy as np

from hippa.errors import InputError
from hippa.maps import Map
from hippa.maps.adapter import Adapter
from hippa.search import guards
from hippa.search.collection import Collection
from hippa.search.comparison import Comparison, compare
from hippa.search.measures import CUTOFF
from hippa.search.methods import Searcher, Settings
from hippa.utils.progress import OnProgress, ignore_progress

MIN_UNSEEN = 100  # The documents that the adapter never saw are judged apart if there are this many.


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    """What `hippa evaluate` found."""

    settings: Settings
    has_qrels: bool  # If not, the new model's own ten nearest documents stand in for the relevant ones.
    overall: Comparison
    unseen: Comparison | None  # On the documents that the adapter was not fitted on, if it saw many.
    decisive: Comparison | None  # The one of those two on which a verdict may rest.
    seen_share: float  # The share of the documents that it was fitted on, as far as it can tell.
    notes: list[str]
    objections: list[str]  # Why the verdict may not be trusted. Any of them keeps the gate shut.

    @property
    def outcome(self) -> str:
        """Whether the adapter is "better" or "worse" than the old model, or whether that is "unclear"."""
        return self.decisive.outcome() if self.decisive else "unclear"

    @property
    def warnings(self) -> list[str]:
        """All that the user must be told."""
        return self.notes + self.objections

    def passes(self, margin: float) -> bool:
        """Whether the adapter is shown to lose at most this much against the old model."""
        if self.decisive is None or self.objections:
            return False
        return self.decisive.gain("mapped").low >= -margin


def evaluate(
    adapter: Adapter, collection: Collection, settings: Settings, on_progress: OnProgress = ignore_progress
) -> Evaluation:
    """Search the collection in every way that its vectors allow."""
    notes, has_qrels = list(collection.notes), collection.judgements is not None
    searcher = Searcher(adapter.map, collection, settings, on_progress)

    def compare_on(documents: np.ndarray) -> Comparison | None:
        return compare(collection, documents, searcher.rankings(documents), settings.searched_by)

    documents = _searched_documents(collection, notes)
    overall = compare_on(documents)
    assert overall is not None
    on_progress("looking for the documents that the adapter was fitted on")
    is_known = _known_documents(adapter, collection, settings.direction)
    is_seen = is_known[documents]
    is_flattered, unseen = is_seen.mean() >= guards.MIN_SEEN_SHARE, None
    if is_flattered and np.count_nonzero(~is_seen) >= MIN_UNSEEN:
        unseen = compare_on(documents[~is_seen])
    # Without qrels, documents that the adapter learned prove nothing.
    decisive = unseen if is_flattered and not has_qrels else overall

    judged = decisive or overall
    remarks = [guards.broken_adapter(overall)]
    if decisive:
        remarks.append(guards.metric_matters(decisive, searcher.lengths, settings))
    objections = [
        guards.unlinked_rows(adapter.map, collection, settings.direction, judged.outcome() == "worse"),
        guards.fitted_queries(adapter, collection, settings.direction),
        guards.broken_baseline(judged),
        guards.wrong_metric(judged, settings, searcher.lengths["old"]),
    ]
    if not has_qrels and adapter.fitted_sketches is None and not is_known.any():
        objections.append(guards.UNKNOWN_ROWS)
    return Evaluation(
        settings=settings,
        has_qrels=has_qrels,
        overall=overall,
        unseen=unseen,
        decisive=decisive,
        seen_share=float(is_seen.mean()),
        notes=[*notes, *filter(None, remarks)],
        objections=list(filter(None, objections)),
    )


def find_direction(adapter: Map, *, old_dim: int, new_dim: int, given: str | None) -> str:
    """Whether the adapter maps the "corpus" or the "queries". The dimensions tell, unless they are equal."""
    dims = adapter.source_dim, adapter.target_dim
    needed = {"corpus": (old_dim, new_dim), "queries": (new_dim, old_dim)}
    possible = [direction for direction in needed if needed[direction] == dims]
    if not possible or given not in (None, *possible):
        remedy = "Give an adapter between these two models."
        if possible:
            remedy = f"So its --direction is {possible[0]}."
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


def _searched_documents(collection: Collection, notes: list[str]) -> np.ndarray:
    """All of them if there are qrels, and otherwise those by which the new model can judge."""
    documents = np.arange(len(collection.tie_ranks))
    if collection.new_corpus is None:
        return documents
    embedded = documents[collection.new_corpus.has_vector]
    new_chunks, old_chunks = collection.new_corpus.chunk_counts, collection.old_corpus.chunk_counts
    if fewer := np.count_nonzero(new_chunks[embedded] < old_chunks[embedded]):
        notes.append(
            f"{fewer:,} documents have fewer chunks in the new corpus than in the old. "
            "If some are missing, the new model's scores are too low."
        )
    if collection.judgements is None:
        if len(embedded) <= CUTOFF:
            raise InputError(
                f"Only {len(embedded)} documents have new vectors. Give hundreds at least, or --qrels."
            )
        return embedded
    if len(embedded) < len(documents):
        notes.append(
            f"Only {len(embedded):,} of the {len(documents):,} documents have new vectors, "
            "so embedding again and reranking were not scored."
        )
    return documents


def _known_documents(adapter: Adapter, collection: Collection, direction: str) -> np.ndarray:
    """Whether the adapter was fitted on any vector of each document, by either model."""
    corpora = [collection.old_corpus, collection.new_corpus]
    is_known = np.zeros(len(collection.tie_ranks), bool)
    for side, corpus in enumerate(corpora if direction == "corpus" else corpora[::-1]):
        if corpus is not None:
            chunks = corpus.chunks(np.flatnonzero(corpus.has_vector))
            is_known[chunks.documents] |= chunks.best(adapter.knows(corpus.vectors, chunks.rows, side))
    return is_known

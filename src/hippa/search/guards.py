"""Reasons not to believe a comparison. Each function gives a sentence, or None if it sees no such reason."""

import numpy as np

from hippa.maps import Map
from hippa.maps.adapter import Adapter
from hippa.search.collection import Collection
from hippa.search.comparison import MAIN_MEASURE, Comparison
from hippa.search.methods import METHODS, Lengths, Settings
from hippa.search.pairing import spread_rows, wrong_share
from hippa.search.ranking import METRICS

# No working search scores this low. Such a score comes from a mistake in the input.
IMPLAUSIBLE = 0.02
MIN_SEEN_SHARE = 0.05  # An adapter that saw fewer of the rows cannot flatter the scores much.
MOSTLY = 0.6  # An adapter that links fewer of the rows, and loses, may simply be of no use.
UNEVEN = 1.02  # Lengths within this factor of each other differ only by rounding.
UNKNOWN_ROWS = (
    "This adapter cannot tell which of the documents it was fitted on, and with no qrels those would "
    "flatter it. Fit it again with `hippa align`, or give --qrels."
)


def broken_baseline(comparison: Comparison) -> str | None:
    """Any adapter beats an old model whose files do not belong together."""
    remedy = "Check the ids, and the order of the rows"
    if comparison.score("old").mean < IMPLAUSIBLE:
        return f"The method '{METHODS['old']}' finds next to nothing. {remedy}."
    if comparison.gain_over(comparison.chance, "old").low <= 0:
        return (
            f"The old model is not shown to beat chance: it scores {comparison.score('old').mean:.3f}, and "
            f"{comparison.chance.mean():.3f} with its queries shuffled. {remedy}, or give more queries."
        )
    return None


def unlinked_rows(adapter: Map, collection: Collection, direction: str, is_worse: bool) -> str | None:
    """Old queries that are partly out of order lower the old model's score, and not the adapter's."""
    rows = spread_rows(len(collection.old_queries))
    pairs = {"queries": (collection.old_queries[rows], collection.new_queries[rows])}
    old, new = collection.old_corpus, collection.new_corpus
    if new is not None and len(whole := np.flatnonzero((old.chunk_counts == 1) & (new.chunk_counts == 1))):
        documents = whole[spread_rows(len(whole))]
        pairs["documents"] = old.read(old.chunks(documents)), new.read(new.chunks(documents))
    for name, sides in pairs.items():
        share = wrong_share(adapter, *(sides if direction == "corpus" else sides[::-1]))
        if share and not (is_worse and share > MOSTLY):
            return (
                f"For about {share:.0%} of the {name}, the old and the new vector seem unrelated. "
                "Check that both files have the same ids or order, and that no batch failed."
            )
    return None


def fitted_queries(adapter: Adapter, collection: Collection, direction: str) -> str | None:
    """An adapter that was fitted from queries to their documents knows the answers."""
    rows = np.arange(len(collection.old_queries))
    old_side, new_side = (0, 1) if direction == "corpus" else (1, 0)
    is_paired_with_another = adapter.knows(collection.new_queries, rows, new_side)
    is_paired_with_another &= ~adapter.knows(collection.old_queries, rows, old_side)
    if (share := is_paired_with_another.mean()) < MIN_SEEN_SHARE:
        return None
    return (
        f"The adapter was fitted on {share:.0%} of these queries, and not to their old vectors, so it may "
        "know their answers. Judge it on other queries."
    )


def broken_adapter(comparison: Comparison) -> str | None:
    """This needs no gate of its own, since such an adapter loses."""
    if comparison.score("mapped").mean >= IMPLAUSIBLE:
        return None
    return f"The method '{METHODS['mapped']}' finds next to nothing. Check the adapter and its --direction."


def wrong_metric(comparison: Comparison, settings: Settings, old_lengths: Lengths) -> str | None:
    """An old model that was made for another metric is too easy a rival."""
    if settings.metric is not None or not _are_uneven(old_lengths):
        return None
    metric, rival = max(comparison.other_metrics.items(), key=lambda entry: entry[1].score("old").mean)
    at_its_best = rival.values["old"][MAIN_MEASURE]
    is_handicapped = comparison.gain_over(at_its_best, "old").high < 0
    if not is_handicapped or comparison.gain_over(at_its_best, "mapped").low > 0:
        return None
    return (
        f"The old vectors' lengths vary {_span(old_lengths)}, and the old model searches better by "
        f"{METRICS[metric]} ({rival.score('old').mean:.3f}) than by cosine "
        f"({comparison.score('old').mean:.3f}). Say how your store searches, as with --metric {metric}."
    )


def metric_matters(comparison: Comparison, lengths: dict[str, Lengths], settings: Settings) -> str | None:
    """The verdict holds only in a store with the same metric."""
    changes = [
        f'"{other.outcome()}" by {METRICS[metric]} '
        f"({other.score('mapped').mean:.3f} against {other.score('old').mean:.3f})"
        for metric, other in comparison.other_metrics.items()
        if other.outcome() != comparison.outcome()
    ]
    uneven = [method for method in ("mapped", "old") if _are_uneven(lengths[method])]
    if not (changes and uneven):
        return None
    whose, remedy = "old", "Make sure that --metric is your store's."
    if settings.direction == "corpus" and uneven[0] == "mapped":
        whose = "mapped"
        remedy = "With --normalize, here and in `hippa apply`, they search alike in every store."
    return (
        f"The verdict is by {METRICS[settings.searched_by]}, and would be {' and '.join(changes)}. "
        f"The {whose} vectors' lengths vary {_span(lengths[whose])}. {remedy}"
    )


def _are_uneven(lengths: Lengths) -> bool:
    return lengths.longest > UNEVEN * lengths.shortest


def _span(lengths: Lengths) -> str:
    return f"from {lengths.shortest:.3g} to {lengths.longest:.3g}"

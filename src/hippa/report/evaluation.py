"""What `hippa evaluate` shows: its verdict, its page, and its numbers as JSON."""

import json
from collections.abc import Sequence
from typing import Any

from matplotlib import rc_context

from hippa.report import style
from hippa.report.html import figure_bytes, render
from hippa.search.comparison import MAIN_MEASURE, METHODS, Comparison, Evaluation
from hippa.search.measures import LABELS
from hippa.utils.intervals import CONFIDENCE

FORMAT_VERSION = 1
COLOURS = {"old": "#555555", "mapped": "#332288", "reranked": "#44AA99", "new": "#117733"}
WITH_QRELS = {
    "better": "The adapter searches better than the old model",
    "worse": "The adapter searches worse than the old model",
    "unclear": "These queries cannot tell the adapter from the old model",
}
WITHOUT_QRELS = {
    "better": "The adapter finds the new model's results more often than the old model does",
    "worse": "The adapter finds the new model's results less often than the old model does",
    "unclear": "The adapter and the old model find the new model's results about equally often",
}


def verdict(evaluation: Evaluation) -> str:
    """One sentence on whether to switch."""
    if (comparison := evaluation.decisive) is None:
        return (
            "There is no verdict: with no qrels it takes new vectors of documents that the adapter never saw."
        )
    opening = (WITH_QRELS if evaluation.has_qrels else WITHOUT_QRELS)[evaluation.outcome]
    where = " on documents that it never saw" if comparison is evaluation.unseen else ""
    mapped, old = (comparison.score(method).mean for method in ("mapped", "old"))
    sentence = f"{opening}{where} ({LABELS[MAIN_MEASURE]} {mapped:.3f} against {old:.3f})"
    rerank_wins = "reranked" in comparison.values and comparison.gain("reranked").low > 0
    if rerank_wins and evaluation.outcome != "better":
        sentence += f", but with a rerank it is better ({comparison.score('reranked').mean:.3f})"
    return sentence + "."


def as_json(evaluation: Evaluation) -> bytes:
    """The contents of evaluation.json."""
    contents = {
        "format_version": FORMAT_VERSION,
        "verdict": verdict(evaluation),
        "outcome": evaluation.outcome,
        "relevance": "qrels" if evaluation.has_qrels else "new_model",
        "direction": evaluation.direction,
        "rerank_depth": evaluation.rerank_depth,
        "confidence": CONFIDENCE,
        **_numbers(evaluation.overall),
        "seen_share": evaluation.seen_share,
        "unseen": _numbers(evaluation.unseen) if evaluation.unseen else None,
        "warnings": evaluation.notes,
    }
    return json.dumps(contents, indent=2).encode() + b"\n"


def page(evaluation: Evaluation, readings: Sequence[str]) -> bytes:
    """The self-contained page."""
    with rc_context(style.RC):
        plot = _plot(evaluation.decisive or evaluation.overall)
    values = {"evaluation": evaluation, "verdict": verdict(evaluation), "plot": plot, "readings": readings}
    return render("evaluation.html", **values, methods=METHODS, measures=LABELS).encode()


def _numbers(comparison: Comparison) -> dict[str, Any]:
    methods, rivals = list(comparison.values), [method for method in comparison.values if method != "old"]
    return {
        "queries": comparison.queries,
        "documents": comparison.documents,
        **{name: {method: comparison.score(method, name).mean for method in methods} for name in LABELS},
        "gain_over_old": {
            name: {method: comparison.gain(method, name)._asdict() for method in rivals} for name in LABELS
        },
    }


def _plot(comparison: Comparison) -> bytes:
    figure, (scores, gains) = style.grid(["", ""])
    methods = list(reversed(comparison.values))
    for place, method in enumerate(methods):
        score, gain = comparison.score(method), comparison.gain(method)
        scores.bar_label(scores.barh(place, score.mean, 0.6, color=COLOURS[method]), fmt="%.3f", padding=3)
        if method != "old":
            gains.plot([gain.low, gain.high], [place, place], color=COLOURS[method], linewidth=2)
            gains.plot(gain.mean, place, "o", color=COLOURS[method], markersize=6)
    scores.set_yticks(range(len(methods)), [METHODS[method] for method in methods])
    scores.set(xlabel=LABELS[MAIN_MEASURE], xlim=(0, 1.2 * scores.dataLim.x1 or 1))
    scores.grid(False)
    gains.axvline(0, color=COLOURS["old"], linewidth=1)
    gains.set(xlabel=f"gain over the old model, {CONFIDENCE:.0%} interval", yticks=[], ylim=scores.get_ylim())
    return figure_bytes(figure, "png")

"""What `hippa align` shows: its page, and the list of pairs."""

import csv
import io
from collections.abc import Iterable, Sequence

import numpy as np
from matplotlib import rc_context

from hippa.align.alignment import Alignment
from hippa.align.holdout import HeldOut
from hippa.align.matching import Matching
from hippa.csv_text import inert
from hippa.data.pairs import Origin
from hippa.report import style
from hippa.report.html import figure_bytes, render
from hippa.report.table import Entry, Table

METHODS = {"hippa": "this adapter's method", "ridge": "plain ridge"}
MEASURES = {
    "top1_all": "top-1, all pairs",
    "top1_trusted": "top-1, unflagged pairs",
    "r2_trusted": "R², unflagged pairs",
}


def pairs_csv(matching: Matching, origin: Origin) -> bytes:
    """A row for each pair, with all that the matching says of it."""
    partners = matching.partner.tolist()
    columns: dict[str, Iterable[object]] = {"row": origin.source_rows.tolist()}
    if ids := origin.ids:
        columns["id"] = map(inert, ids)
    columns["mismatch_probability"] = matching.probability.round(6).tolist()
    columns["flagged"] = matching.flagged.astype(int).tolist()
    columns["partner_row"] = (int(origin.target_rows[row]) if row >= 0 else "" for row in partners)
    if ids:
        columns["partner_id"] = (
            inert((origin.target_ids or ids)[row]) if row >= 0 else "" for row in partners
        )
    columns["score"] = matching.scores.round(4).tolist()
    return _csv(list(columns), zip(*columns.values(), strict=True))


def skipped_csv(origin: Origin) -> bytes:
    """Each id that made no pair, and why."""
    return _csv(["id", "reason"], ((inert(name), reason) for name, reason in origin.skipped.items()))


def page(
    alignment: Alignment, held_out: HeldOut | None, files: Sequence[str], warnings: Sequence[str]
) -> bytes:
    """The self-contained page of one alignment."""
    matching = alignment.matching
    rows: list[dict[str, Entry]] = [
        {"map": METHODS[method], **{MEASURES[name]: value for name, value in scores.items()}}
        for method, scores in (held_out.scores if held_out else {}).items()
    ]
    with rc_context(style.RC):
        histogram = _histogram(matching)
    values = {"matching": matching, "held_out": held_out, "files": files, "warnings": warnings}
    return render("alignment.html", **values, quality=Table("", "", "", rows), histogram=histogram).encode()


def _histogram(matching: Matching) -> bytes:
    scores, shuffled = matching.scores[np.isfinite(matching.scores)], matching.model.shuffled
    low, high = np.quantile(np.concatenate([scores, shuffled]), [0.0005, 0.9995])
    edges = np.linspace(low - 1e-6, high + 1e-6, 70)
    figure, (panel,) = style.grid([""])
    parts = [matching.scores[chosen].clip(low, high) for chosen in (~matching.flagged, matching.flagged)]
    panel.hist(
        parts,
        edges.tolist(),
        stacked=True,
        color=["#88CCEE", "#CC6677"],
        label=["your pairs, kept", "your pairs, flagged"],
    )
    expected = np.histogram(shuffled, edges)[0] * len(scores) / len(shuffled)
    panel.stairs(expected, edges, color="black", label="as many shuffled pairs")
    panel.set(xlabel="agreement of the target with its prediction", ylabel="pairs")
    figure.legend(loc="outside upper center", ncols=3)
    return figure_bytes(figure, "png")


def _csv(header: list[str], rows: Iterable[Iterable[object]]) -> bytes:
    buffer = io.StringIO()
    buffer.write(",".join(header) + "\n")
    csv.writer(buffer, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n").writerows(rows)
    return buffer.getvalue().encode()

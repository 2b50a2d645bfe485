"""The tables of a study."""

import math
from collections.abc import Iterator
from statistics import fmean, median

from hippa.metrics import COSTS
from hippa.report.paired import paired_tables
from hippa.report.paper import agrees, published
from hippa.report.table import Entry, Spread, Table, csv_text
from hippa.report.theory import rates_table
from hippa.study.order import Criterion
from hippa.study.outcomes import Outcome, outcome_of
from hippa.study.results import Cell, Study
from hippa.study.rows import Rows

RATIO = "corruption.ratio"
ALIGNMENT_METRICS = (
    "mismatch_fraction",
    "flag_precision",
    "flag_recall",
    "hippa_top1_trusted",
    "ridge_top1_trusted",
)
SPREAD_NOTE = "Mean ± sample standard deviation over the finished seeds."


def tables(study: Study, criterion: Criterion | None = None) -> Iterator[Table]:
    """Every table that the study's runs allow. The criterion is the ranking's, if the user chose one."""
    if study.has("outer_steps"):
        yield rates_table(study)
    if RATIO in study.axes:
        for metric in study.fit_metrics:
            yield by_ratio(study, metric)
    yield summary(study, criterion)
    if study.has_target:
        yield cost_to_target(study)
    yield from paired_tables(study, criterion)
    if (missing := without_result(study)).rows:
        yield missing


def summary(study: Study, criterion: Criterion | None = None) -> Table:
    """A row for each setting, with its final metrics over the seeds."""
    fits = study.fit_metrics or study.foreign_metrics or ["objective"]
    metrics = [
        *fits,
        *ALIGNMENT_METRICS,
        *COSTS,
        "kappa",
        "gamma",
        *([criterion.metric] if criterion else []),
    ]
    rows = []
    for cell in study.cells:
        row: dict[str, Entry] = {**cell.row(study.axes), "seeds": len(cell.finished)}
        row |= {
            outcome.value: cell.count(outcome) or None for outcome in (Outcome.FAILED, Outcome.UNFINISHED)
        }
        row["reached"] = _reached(cell)
        paper = published(cell.setting)
        for metric in dict.fromkeys(metrics):
            column = f"{metric} (metric)" if metric in row else metric  # A user's may be named as an axis is.
            row |= {column: Spread.of(cell.values(metric).values()), f"{metric} (paper)": paper.get(metric)}
        rows.append(row)
    note = SPREAD_NOTE + _without_value(study, *fits, *study.added_styles) + _agreement(study, *fits)
    return Table("summary", "Every setting", note, rows)


def by_ratio(study: Study, metric: str) -> Table:
    """The layout of the paper's Tables 1 and 2."""
    others = [axis for axis in study.axes if axis != RATIO]
    ratios = sorted({cell.setting[RATIO] for cell in study.cells if RATIO in cell.setting}, key=float)
    rows = []
    for cells in study.panels(RATIO).values():
        row: dict[str, Entry] = {**cells[0].row(others)}
        at = {cell.setting.get(RATIO): cell for cell in cells}
        for ratio in ratios:
            cell = at.get(ratio, Cell({}))
            row[f"ratio {ratio}"] = Spread.of(cell.values(metric).values())
            row[f"ratio {ratio} (paper)"] = published(cell.setting).get(metric)
        if any(cell.values(metric) for cell in cells):
            rows.append(row)
    title = f"By corruption ratio: {study.label_of(metric)}"
    note = SPREAD_NOTE + _without_value(study, metric) + _agreement(study, metric)
    return Table(f"{metric}_by_ratio", title, note, rows)


def cost_to_target(study: Study) -> Table:
    """The median evaluations and seconds that each setting needs."""
    rows: list[dict[str, Entry]] = [
        {
            **cell.row(study.axes),
            "reached": _reached(cell),
            **{metric: median(cell.costs(metric).values()) for metric in COSTS},
        }
        for cell in study.cells
        if cell.costs("grad_evals")
    ]
    note = "Medians over seeds. A miss or a failure counts as infinite."
    return Table("cost_to_target", "Cost of reaching the target", note, rows)


def without_result(study: Study) -> Table:
    """The runs that no mean includes."""
    rows: list[dict[str, Entry]] = [
        {"run": run.name, "status": run.status, "termination": run.tags.get("termination")}
        for run in study.runs
        if not outcome_of(run).has_result
    ]
    return Table("without_result", "Failed and unfinished runs", "No mean includes these.", rows)


def runs_csv(study: Study) -> str:
    """A row for each run, with its params and its final metrics."""
    columns, rows = Rows(study).table()
    # A list's commas and brackets stay as MLflow has them.
    lines = [
        [str(list(one)) if isinstance(one, tuple) else one for one in map(row.get, columns)] for row in rows
    ]
    return csv_text([columns, *lines])


def _without_value(study: Study, *metrics: str) -> str:
    finished = [run for cell in study.cells for run in cell.finished.values()]
    counts = {metric: sum(math.isnan(run.metrics.get(metric, 0)) for run in finished) for metric in metrics}
    return "".join(
        f" {metric} ended as NaN in {count} of {len(finished)} runs, which its means leave out."
        for metric, count in counts.items()
        if count
    )


def _reached(cell: Cell) -> str | None:
    costs = cell.costs("grad_evals").values()
    return f"{sum(map(math.isfinite, costs))} of {len(costs)}" if costs else None


def _agreement(study: Study, *metrics: str) -> str:
    verdicts = [
        agrees(fmean(cell.values(metric).values()), theirs)
        for cell in study.cells
        for metric, theirs in published(cell.setting).items()
        if metric in metrics and cell.values(metric)
    ]
    if not verdicts:
        return ""
    return (
        f" {sum(verdicts)} of {len(verdicts)} mean errors lie within the paper's standard deviation or 3% of "
        "its value. The paper used 20 seeds, and another machine."
    )

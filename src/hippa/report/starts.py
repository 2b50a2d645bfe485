"""How far from the truth a method may start, and how fast it converges near it."""

from collections import Counter
from collections.abc import Iterator
from statistics import median

from hippa.metrics import COSTS, RECOVERED
from hippa.report.style import Looks, Picture, add_legend, grid, some_panels
from hippa.report.style import looks as looks_of
from hippa.report.table import Entry, Table
from hippa.study.outcomes import TARGET
from hippa.study.results import Cell, Study, grouped
from hippa.tracking.metric_styles import LABELS

START = "data.start_error"
MAX_START_PANELS = 8
SHIFT = 0.1  # The lines are spread over this height.
RECOVERY_NOTE = f"A run has found the truth if its relative error ends below {RECOVERED:g}."


def start_tables(study: Study) -> Iterator[Table]:
    """Those that a sweep over planted starts allows."""
    if not (cells := _planted(study)):
        return
    yield from _from_own_starts(study)
    others = _varied(study, cells)
    series = grouped(cells, lambda cell: cell.label(others)).values()
    starts = sorted({cell.setting[START] for cell in cells}, key=float)
    rows: list[dict[str, Entry]] = []
    for members in series:
        counts = {cell.setting[START]: f"{_recovered(cell)} of {len(cell.ended_seeds)}" for cell in members}
        rows.append({**members[0].row(others), **{f"start {start}": counts.get(start) for start in starts}})
    yield Table("by_start", "Runs that found the truth, by the start's relative error", RECOVERY_NOTE, rows)
    if study.has("observed_order"):
        note = "The order is the median over runs of that of the last three iterates above rounding."
        rows = [{**members[0].row(others), **_rates(members)} for members in series]
        yield Table("orders", "Convergence of the runs that found the truth", note, rows)


def start_curves(study: Study, looks: Looks) -> Iterator[Picture]:
    """The share of runs that found the truth, against the start's distance."""
    if not (cells := _planted(study)):
        return
    conditions = [axis for axis in _varied(study, cells) if axis != "optimizer"]
    panels = grouped(cells, lambda cell: cell.label(conditions))
    titles, left_out = some_panels(sorted(panels), most=MAX_START_PANELS)
    figure, axes = grid(titles)
    styles = looks_of(cell.label(["optimizer"]) for cell in cells)
    # Most shares are 0 or 1, so the lines would hide each other.
    shifts = {method: -SHIFT * index / len(styles) for index, method in enumerate(styles)}
    for title, panel in zip(titles, axes, strict=True):
        for method, members in grouped(panels[title], lambda cell: cell.label(["optimizer"])).items():
            members.sort(key=lambda cell: float(cell.setting[START]))
            distances = [float(cell.setting[START]) for cell in members]
            shares = [_recovered(cell) / len(cell.ended_seeds) + shifts[method] for cell in members]
            panel.semilogx(distances, shares, **styles[method])
        panel.set(
            xlabel="relative error of the start", ylabel="share that found the truth", ylim=(-0.15, 1.05)
        )
    add_legend(figure)
    caption = f"How far away the start may be. {RECOVERY_NOTE} The lines are shifted apart.{left_out}"
    yield Picture("starts", caption, figure)


def _planted(study: Study) -> list[Cell]:
    """The cells whose start was set at some distance from the truth, if the study varies it."""
    cells = study.cells if START in study.axes else []
    return [cell for cell in cells if START in cell.setting and cell.ended_seeds]


def _from_own_starts(study: Study) -> Iterator[Table]:
    """The optimizers side by side."""
    cells = [cell for cell in study.cells if START not in cell.setting and cell.costs("grad_evals")]
    conditions = [axis for axis in _varied(study, cells) if axis != "optimizer"]
    if len({cell.setting[TARGET] for cell in cells}) > 1:
        conditions.insert(0, TARGET)
    series = sorted(grouped(cells, lambda cell: cell.label(conditions)).items())
    for cost in COSTS if cells else ():
        rows: list[dict[str, Entry]] = [
            {
                **members[0].row(conditions),
                **{cell.label(["optimizer"]): median(cell.costs(cost).values()) for cell in members},
            }
            for _, members in series
        ]
        title = f"From each problem's own start: {LABELS[cost]} to the target"
        yield Table(f"own_start_{cost}", title, "Medians over seeds. A miss counts as infinite.", rows)


def _varied(study: Study, cells: list[Cell]) -> list[str]:
    """The axes that tell these cells apart, without any that those before it already determine."""
    candidates = [axis for axis in study.axes if axis not in (START, TARGET)]
    candidates.sort(key=lambda axis: (axis != "optimizer", not axis.startswith("problem")))
    axes: list[str] = []
    for axis in candidates:
        if len({cell.label([*axes, axis]) for cell in cells}) > len({cell.label(axes) for cell in cells}):
            axes.append(axis)
    return axes


def _recovered(cell: Cell) -> int:
    return sum(error < RECOVERED for error in cell.values("rel_error").values())


def _rates(cells: list[Cell]) -> dict[str, Entry]:
    runs = [run for cell in cells for run in cell.finished.values() if "observed_rate" in run.tags]
    kinds = Counter(run.tags["observed_rate"] for run in runs)
    orders = [run.metrics["observed_order"] for run in runs if "observed_order" in run.metrics]
    return {
        "observed": ", ".join(f"{count} {kind}" for kind, count in kinds.most_common()),
        "order": median(orders) if orders else None,
    }

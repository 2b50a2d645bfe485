"""The atlas: for each method and each corruption, the largest ratio that the method bears."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from statistics import median

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hippa.report.style import Looks, Picture, literal, some_panels
from hippa.report.summaries import RATIO
from hippa.report.table import Entry, Table
from hippa.study.axes import Role
from hippa.study.order import default_metric
from hippa.study.results import Cell, Study, grouped
from hippa.tracking.metric_styles import LABELS

# Without noise the map counts as recovered below this relative error. Adam's own step noise is 3e-3.
RECOVERED = 0.01
# With noise, the error may be this many times what is best at the smallest ratio, and grow as the rows fall.
ERROR_MARGIN = 1.5
# Beyond this relative error, half that of the zero map, nothing is borne however the others do.
USELESS = 0.5
KEPT_SCORE = 0.97  # A held-out score must keep this share of that best.
NOT_BORNE = -1.0
# The figure's inches: a cell's width and height, one letter of a label, and a panel's title and least width.
CELL_SIZE = (0.42, 0.27)
LETTER = 0.075
TITLE_ROOM = (3.2, 0.7)
MAX_COLUMNS = 3


@dataclass(frozen=True)
class _Standard:
    """What a fit must reach to count as borne."""

    metric: str
    limit: float
    is_score: bool  # Whether higher is better.
    grows: bool  # Whether the limit allows for the error that fewer right rows bring.

    def is_met(self, cell: Cell) -> bool:
        """By the median over the seeds. A run that failed, or gave no number, has not met it."""
        values = list(cell.values(self.metric).values())
        without_value = len(cell.ended_seeds) - len(values)
        middle = median(values + [-math.inf if self.is_score else math.inf] * without_value)
        if self.is_score:
            return middle >= self.limit
        return middle <= USELESS and middle * (math.sqrt(1 - _ratio(cell)) if self.grows else 1) <= self.limit

    def __str__(self) -> str:
        limit = f"{self.limit:.3g}" + (" / √(1 - ratio)" if self.grows else "")
        return f"{LABELS[self.metric]} {'≥' if self.is_score else '≤'} {limit}"


@dataclass(frozen=True)
class _Panel:
    """One condition. `borne[method][corruption]` is a ratio, or `NOT_BORNE`."""

    condition: str
    standard: _Standard
    borne: dict[str, dict[str, float]]


def atlas_table(study: Study) -> Iterator[Table]:
    """The figure's numbers, for all conditions."""
    rows = []
    for panel in _panels(study):
        for method, borne in panel.borne.items():
            row: dict[str, Entry] = {"condition": panel.condition or None, "standard": str(panel.standard)}
            row["method"] = method
            row |= {kind: "none" if ratio == NOT_BORNE else f"{ratio:g}" for kind, ratio in borne.items()}
            rows.append(row)
    if rows:
        yield Table("atlas", "The largest ratio that each method bears", _explanation(study), rows)


def atlas_figure(study: Study, looks: Looks) -> Iterator[Picture]:
    """Methods against corruptions, with a panel for each condition."""
    panels = {panel.condition: panel for panel in _panels(study)}
    if not panels:
        return
    conditions, left_out = some_panels(list(panels))
    shown = [panels[condition] for condition in conditions]
    methods = _ranked([(method, borne) for panel in shown for method, borne in panel.borne.items()])
    by_corruption = [
        (corruption, {method: ratio})
        for panel in shown
        for method, borne in panel.borne.items()
        for corruption, ratio in borne.items()
    ]
    corruptions = _ranked(by_corruption)
    columns = min(len(shown), MAX_COLUMNS)
    rows = math.ceil(len(shown) / columns)
    slanted = 0.75 * LETTER * max(map(len, corruptions))
    width = columns * (max(CELL_SIZE[0] * len(corruptions), TITLE_ROOM[0]) + slanted / 2)
    width += LETTER * max(map(len, methods))
    height = rows * (CELL_SIZE[1] * len(methods) + TITLE_ROOM[1] + slanted)
    figure = Figure(figsize=(width, height), layout="constrained")
    for index, panel in enumerate(shown):
        axes = figure.add_subplot(rows, columns, index + 1)
        _draw(axes, panel, methods, corruptions)
        axes.tick_params(labelleft=index % columns == 0)
    yield Picture("atlas", _explanation(study) + left_out, figure)


def _panels(study: Study) -> list[_Panel]:
    if RATIO not in study.axes or not ("corruption" in study.axes or study.axes_with(Role.METHOD)):
        return []
    # A key of a method, such as its learning rate, makes another method. The same holds for a corruption.
    method_axes = study.axes_with(Role.METHOD, Role.HYPERPARAMETER)
    kind_axes = [axis for axis in study.axes if axis.startswith("corruption.") and axis != RATIO]
    condition_axes = [
        axis for axis in study.axes if axis not in {*method_axes, *kind_axes, "corruption", RATIO}
    ]
    cells = [cell for cell in study.cells if RATIO in cell.setting and cell.ended_seeds]
    panels = []
    for condition, members in grouped(cells, lambda cell: cell.label(condition_axes)).items():
        by_method = grouped(members, lambda cell: cell.label(method_axes) or "all runs")
        if (standard := _standard(study, members, list(by_method.values()))) is None:
            continue
        borne = {}
        for method, runs in by_method.items():
            spoiled = [cell for cell in runs if cell.setting.get("corruption") != "none"]
            by_kind = grouped(spoiled, lambda cell: _kind(cell, kind_axes))
            borne[method] = {kind: _largest_borne(series, standard) for kind, series in by_kind.items()}
        if any(borne.values()):
            panels.append(_Panel(condition, standard, borne))
    return panels


def _standard(study: Study, cells: list[Cell], by_method: list[list[Cell]]) -> _Standard | None:
    metric = default_metric(cells)
    if metric == "objective":  # Those of two losses do not compare.
        return None
    if metric == "rel_error" and not any(float(cell.setting.get("data.noise", 0)) for cell in cells):
        return _Standard(metric, RECOVERED, is_score=False, grows=False)
    smallest = min(map(_ratio, cells))
    at_smallest = [
        [value for cell in series if _ratio(cell) == smallest for value in cell.values(metric).values()]
        for series in by_method
    ]
    if not (typical := [median(values) for values in at_smallest if values]):
        return None
    if study.higher_is_better(metric):
        return _Standard(
            metric, max(typical) - (1 - KEPT_SCORE) * abs(max(typical)), is_score=True, grows=False
        )
    limit = min(ERROR_MARGIN * min(typical) * math.sqrt(1 - smallest), USELESS)
    return _Standard(metric, limit, is_score=False, grows=True)


def _largest_borne(cells: list[Cell], standard: _Standard) -> float:
    """Every smaller ratio must be borne too."""
    largest = NOT_BORNE
    for cell in sorted(cells, key=_ratio):
        if not standard.is_met(cell):
            break
        largest = _ratio(cell)
    return largest


def _ranked(entries: list[tuple[str, dict[str, float]]]) -> list[str]:
    """The names, from the one with the largest ratios to the one with the smallest."""
    totals: dict[str, float] = {}
    for name, ratios in entries:
        totals[name] = totals.get(name, 0) + sum(max(ratio, 0) for ratio in ratios.values())
    return sorted(totals, key=lambda name: -totals[name])


def _draw(axes: Axes, panel: _Panel, methods: list[str], corruptions: list[str]) -> None:
    ratios = np.array(
        [[panel.borne.get(method, {}).get(kind, np.nan) for kind in corruptions] for method in methods]
    )
    axes.imshow(ratios.clip(0), cmap="YlGnBu", vmin=0, vmax=1, aspect="auto")
    for (row, column), ratio in np.ndenumerate(ratios):
        text = "" if math.isnan(ratio) else "–" if ratio == NOT_BORNE else f"{100 * ratio:.3g}"  # noqa: RUF001
        axes.text(column, row, text, ha="center", va="center", color="white" if ratio > 0.5 else "black")
    axes.set_xticks(
        range(len(corruptions)), map(literal, corruptions), rotation=40, ha="right", rotation_mode="anchor"
    )
    axes.set_yticks(range(len(methods)), map(literal, methods))
    axes.set_title(literal("\n".join(filter(None, [panel.condition, str(panel.standard)]))))
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    axes.grid(False)


def _explanation(study: Study) -> str:
    ratios = sorted({_ratio(cell) for cell in study.cells if RATIO in cell.setting})
    tried = ", ".join(f"{ratio:g}" for ratio in ratios)
    return (
        f"The largest corruption ratio, among {tried}, up to which the median over seeds meets the standard. "
        "The figure shows it in per cent, with a dash where the method bears none. Except for noise-free "
        "data, the standard follows from the best method at the smallest ratio. It means little if all "
        "of them fail there."
    )


def _kind(cell: Cell, kind_axes: list[str]) -> str:
    keys = cell.label(kind_axes).replace("corruption.", "")
    return ", ".join(filter(None, [cell.setting.get("corruption", "corruption"), keys]))


def _ratio(cell: Cell) -> float:
    return float(cell.setting[RATIO])

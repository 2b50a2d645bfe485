"""The answer with which a report opens: its methods, ranked over all its conditions."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hippa.report.study import Cell, Study, grouped, quality
from hippa.report.table import Entry, Interval, Table
from hippa.utils.aggregates import interquartile_mean, probability_of_improvement

# With fewer, a percentile bootstrap covers the truth far less often than it claims.
ENOUGH_SEEDS = 5
ERRORS = ("rel_error", "val_median_error")  # They span many orders of size, so their logarithms are averaged.
LEAST_ERROR = 1e-16  # Below this, errors are rounding, and zero has no logarithm.
CHANCE = "chance to beat the next"
NOTE = (
    "The interquartile mean over all conditions and seeds, and the chance that a run beats a run of the next "
    "method under the same condition, as in rliable (Agarwal et al. 2021). In brackets are 95% intervals "
    "from resampling the seeds within each condition. A failed run counts as the worst."
)
Scores = list[np.ndarray]  # For each condition, a score for each seed.


@dataclass(frozen=True)
class Ranking:
    """An answer in words, a caution if it needs one, and its table if the methods can be ranked."""

    answer: str
    caution: str = ""
    table: Table | None = None


@dataclass(frozen=True)
class _Standing:
    name: str
    cells: list[Cell]  # One for each condition.
    fit: Interval
    cost: Interval | None  # Evaluations to the target.
    failures: int  # The runs that gave no score.


def rankings(study: Study) -> Iterator[Ranking]:
    """One for each measure of a fit, since a sweep may mix generated and real data."""
    if study.foreign_metrics:  # Nothing says which way they improve.
        return
    ended = [cell for cell in study.cells if cell.setting and cell.ended_seeds]
    conditions = grouped(ended, lambda cell: cell.label(study.condition_axes))
    by_metric: dict[str, list[dict[str, Cell]]] = {}
    for cells in conditions.values():
        if any(cell.finished for cell in cells):
            by_metric.setdefault(quality(cells), []).append({_name(study, cell): cell for cell in cells})
    for metric, of_conditions in by_metric.items():
        if len({name for cells in of_conditions for name in cells}) > 1:
            table_name = "ranking" if len(by_metric) == 1 else f"ranking_{metric}"
            yield _ranking(study, metric, of_conditions, table_name)


def _ranking(study: Study, metric: str, conditions: list[dict[str, Cell]], table_name: str) -> Ranking:
    if metric == "objective" and any(not axis.startswith("optimizer") for axis in _contestant_axes(study)):
        return Ranking("These methods minimize different objectives, so only held-out pairs could rank them.")
    names = list(dict.fromkeys(name for cells in conditions for name in cells))
    shared = [cells for cells in conditions if len(cells) == len(names)]
    if not shared:
        return Ranking("The methods are not ranked, since there is no condition under which they all ran.")
    seeds = min(len(cell.ended_seeds) for cells in shared for cell in cells.values())
    has_cost = metric == "rel_error" and any(
        cell.reaches_target for cells in shared for cell in cells.values()
    )
    measure = _Measure(metric, study.higher_is_better(metric), has_cost, has_intervals=seeds > 1)
    standings = [measure.standing(name, [cells[name] for cells in shared]) for name in names]
    standings.sort(key=measure.order)
    chances = [measure.chance(better, worse) for better, worse in pairwise(standings)]

    rows: list[dict[str, Entry]] = []
    for standing, chance in zip(standings, [*chances, None], strict=True):
        rank = 1 + sum(measure.order(other) < measure.order(standing) for other in standings)
        row: dict[str, Entry] = {"rank": rank, "method": standing.name, metric: standing.fit}
        row |= {"grad_evals to the target": standing.cost, CHANCE: chance}
        rows.append(row | {"failed runs": standing.failures or None})
    label, note = study.label_of(metric), NOTE
    if metric in ERRORS:
        note += " Errors and costs are averaged as logarithms."
    if has_cost:
        label += ", and at the target by gradient evaluations"
        note += " An error below the target counts as the target, and the cost then decides."
    over = f"{len(shared)} condition{'s' if len(shared) > 1 else ''}"
    if len(shared) < len(conditions):
        over += f" of {len(conditions)}, since not every method ran under the others"
    first, second = (f"“{one.name}”" if "," in one.name else one.name for one in standings[:2])
    verdict = f"{first} and {second} tie for the first place."
    if rows[1]["rank"] != 1:
        link = "and" if chances[0].estimate > 0.5 else "but only"
        verdict = f"{first} comes first, {link} beats {second} {_how_surely(chances[0], seeds)}"
    if failures := standings[0].failures:
        verdict += f" {failures} run(s) of {first} failed, which the interquartile mean may hide."
    answer = f"Ranked by {label}, over {over}. " + verdict
    return Ranking(answer, _caution(seeds), Table(table_name, "Ranking", note, rows))


@dataclass(frozen=True)
class _Measure:
    metric: str
    higher_is_better: bool
    has_cost: bool
    has_intervals: bool

    def standing(self, name: str, cells: list[Cell]) -> _Standing:
        is_error = self.metric in ERRORS
        fit = self._mean([self._fits(cell) for cell in cells], is_logarithmic=is_error)
        cost = self._mean(list(map(_costs, cells)), is_logarithmic=True) if self.has_cost else None
        failures = sum(len(cell.ended_seeds) - len(cell.values(self.metric)) for cell in cells)
        return _Standing(name, cells=cells, fit=fit, cost=cost, failures=failures)

    def order(self, standing: _Standing) -> tuple[float, float]:
        """Lower is better. Rounding must not part equal means."""
        fit = float(f"{standing.fit.estimate:.9g}")
        cost = float(f"{standing.cost.estimate:.9g}") if standing.cost else 0.0
        return -fit if self.higher_is_better else fit, cost

    def chance(self, better: _Standing, worse: _Standing) -> Interval:
        first, second = [], []
        for ours, theirs in zip(better.cells, worse.cells, strict=True):
            # A run's place among both methods' runs: by its fit, and then by its cost.
            results = np.vstack([self._results(ours), self._results(theirs)])
            places = np.unique(results, axis=0, return_inverse=True)[1].ravel()
            count = len(ours.ended_seeds)
            first.append(places[:count])
            second.append(places[count:])
        return self._interval(*probability_of_improvement(first, second))

    def _results(self, cell: Cell) -> np.ndarray:
        """A row for each run. Higher is better."""
        fits = self._fits(cell) if self.higher_is_better else -self._fits(cell)
        return np.column_stack([fits, -_costs(cell) if self.has_cost else np.zeros_like(fits)])

    def _fits(self, cell: Cell) -> np.ndarray:
        values, worst = cell.values(self.metric), -math.inf if self.higher_is_better else math.inf
        fits = np.array([values.get(seed, worst) for seed in cell.ended_seeds])
        if self.metric not in ERRORS:
            return fits
        target = float(cell.setting.get("stop.rel_error", 0)) if self.metric == "rel_error" else 0.0
        return np.maximum(fits, max(target, LEAST_ERROR))

    def _mean(self, scores: Scores, is_logarithmic: bool) -> Interval:
        if not is_logarithmic:
            return self._interval(*interquartile_mean(scores))
        logarithms = [np.log(np.maximum(of_seeds, LEAST_ERROR)) for of_seeds in scores]
        return self._interval(*map(math.exp, interquartile_mean(logarithms)))

    def _interval(self, estimate: float, low: float, high: float) -> Interval:
        return Interval(estimate, low, high) if self.has_intervals else Interval(estimate)


def _how_surely(chance: Interval, seeds: int) -> str:
    words = f"with a chance of {chance.estimate:.2f}"
    if chance.low is None or seeds < ENOUGH_SEEDS:
        return f"{words}."
    words += f" ({chance.low:.2f} to {chance.high:.2f})."
    return words if chance.low > 0.5 else f"{words} That does not show it to be the better one."


def _caution(seeds: int) -> str:
    if seeds >= ENOUGH_SEEDS:
        return ""
    effect = "there are no intervals" if seeds == 1 else "the intervals are too narrow"
    return (
        f"Too few seeds: with only {seeds} for some method and condition, {effect}, and the order may be "
        f"chance. Run {ENOUGH_SEEDS} at least, and better 10."
    )


def _contestant_axes(study: Study) -> list[str]:
    """Each setting of a method competes for itself, since other methods do not have its keys."""
    return [axis for axis in study.axes if axis not in study.condition_axes]


def _name(study: Study, cell: Cell) -> str:
    unlabelled = "unweighted" if "weighting" in study.axes else "defaults"
    return cell.label(_contestant_axes(study)) or unlabelled


def _costs(cell: Cell) -> np.ndarray:
    costs = cell.costs("grad_evals")
    return np.array([costs.get(seed, math.inf) for seed in cell.ended_seeds])

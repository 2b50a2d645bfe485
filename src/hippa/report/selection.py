"""Each method's best setting in a tuning study, and what a referee would object to in that choice."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from statistics import fmean

from hippa.errors import InputError, suggestion
from hippa.metrics import COSTS
from hippa.report.study import METHOD_GROUPS, Cell, Study, grouped
from hippa.tracking.metric_styles import BUILT_IN_STYLES

# A tuner's best trial is at an edge within this share of the range, though it is not the outermost.
EDGE_SHARE = 0.05
# These are scored against the corruption itself, which a user with real data cannot see.
FLAG_METRICS = ("flag_precision", "flag_recall")


@dataclass(frozen=True)
class Winner:
    """The best of one method's settings under one condition."""

    label: str  # The method and the condition, in words.
    cell: Cell
    candidates: list[Cell]
    score: float  # The metric's mean over the seeds that gave a value.
    seeds: int  # How many did.

    def tuned_keys(self, study: Study) -> list[str]:
        """The keys in which its candidates differ."""
        return [
            key for key in study.tuning_axes if len({one.setting.get(key) for one in self.candidates}) > 1
        ]


@dataclass(frozen=True)
class Selection:
    """The winners of a study by one metric."""

    study: Study
    metric: str
    winners: list[Winner]
    without_winner: list[str]  # The methods of which no run gave a value.

    @property
    def warnings(self) -> list[str]:
        """Each is a reason to doubt the winners, with its remedy."""
        warnings = [*self._of_metric(), *self._of_budgets()]
        warnings += [
            f"{label} has no run with {self.metric}, and is left out." for label in self.without_winner
        ]
        for winner in self.winners:
            warnings += _of_seeds(winner, self.metric)
            warnings += filter(None, (_at_edge(winner, key) for key in winner.tuned_keys(self.study)))
        return warnings

    def _of_metric(self) -> Iterator[str]:
        metric, study = self.metric, self.study
        is_ours_or_added = metric in (BUILT_IN_STYLES | study.added_styles) or metric in FLAG_METRICS
        if (is_ours_or_added or metric.startswith("test")) and not metric.startswith("val_"):
            yield (
                f"{metric} is a test metric: it sees the clean data on which the winners will be judged, and "
                "so flatters them. Tune with data.val_share=0.2, and select by val_top1 or val_median_error."
            )
        if metric == "objective":
            yield "objective is that of the training pairs, so it rewards overfitting. Prefer val_top1."
        if metric == "rel_error" and any(winner.cell.reaches_target for winner in self.winners):
            yield "Runs stopped at stop.rel_error, and an error below it is chance. Select by grad_evals."
        if metric == "val_median_error" and any(map(_is_mostly_wrong, study.cells)):
            yield "With half of the pairs wrong or more, the median is a wrong one's. Select by val_top1."

    def _of_budgets(self) -> Iterator[str]:
        """Only methods under one condition compete, so only their budgets need be equal."""
        budgets: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
        for winner in self.winners:
            runs = sum(len(cell.ended_seeds) for cell in winner.candidates)
            budget = f"{len(winner.candidates)} setting(s) in {runs} run(s)"
            budgets[winner.cell.label(self.study.condition_axes)][budget].append(winner.label)
        for methods_by_budget in budgets.values():
            if len(methods_by_budget) > 1:
                spent = (f"{budget} for {'; '.join(names)}." for budget, names in methods_by_budget.items())
                yield (
                    f"The tuning budgets are unequal. {' '.join(spent)} "
                    "Give as many to each method that has something to tune."
                )


def select(study: Study, metric: str, higher_is_better: bool | None = None) -> Selection:
    """Take each method's best setting under each condition, by the metric's mean over the seeds.

    A setting that fails on fewer seeds always wins. For a cost, missing the target is a failure too.
    The smaller error breaks a tie.
    """
    recorded = {name for run in study.runs if run.status == "FINISHED" for name in run.metrics}
    if metric not in recorded:
        hint = " Tune with data.val_share=0.2 to record it." if metric.startswith("val_") else ""
        raise InputError(
            f"No finished run of {study.name!r} has the metric {metric}.{hint} "
            + (suggestion(metric, recorded) if recorded and not hint else "")
        )
    sign = -1 if _direction(study, metric, higher_is_better) else 1
    methods = [axis for axis in study.axes if axis in METHOD_GROUPS] or ["optimizer"]
    tried = [cell for cell in study.cells if cell.setting and cell.ended_seeds]
    winners, without_winner = [], []
    for label, cells in grouped(tried, lambda cell: cell.label([*methods, *study.condition_axes])).items():
        if not (usable := [cell for cell in cells if cell.values(metric)]):
            without_winner.append(label)
            continue
        best = min(usable, key=lambda cell: _standing(cell, metric, sign))
        scores = _scores(best, metric)
        score = fmean(scores) if scores else math.inf
        winners.append(Winner(label, best, candidates=cells, score=score, seeds=len(scores)))
    if not winners:
        raise InputError(f"Every run of {study.name!r} ended with NaN for {metric}. Choose another metric.")
    return Selection(study, metric, winners=winners, without_winner=without_winner)


def _direction(study: Study, metric: str, given: bool | None) -> bool:
    """Whether higher is better."""
    if given is not None:
        return given
    if metric in FLAG_METRICS:
        return True
    if metric not in {*BUILT_IN_STYLES, *study.added_styles, *COSTS, "objective"}:
        raise InputError(f"hippa does not know which way {metric} improves. Add --best highest, or lowest.")
    return study.higher_is_better(metric)


def _scores(cell: Cell, metric: str) -> list[float]:
    """Those of the seeds that succeeded."""
    costs = cell.costs(metric) if metric in COSTS else {}
    return list(filter(math.isfinite, (costs or cell.values(metric)).values()))


def _standing(cell: Cell, metric: str, sign: int) -> tuple[float, float, float]:
    """Lower is better."""
    scores = _scores(cell, metric)
    errors = list(cell.values("rel_error").values()) if metric in COSTS else []
    if metric not in COSTS and not _is_mostly_wrong(cell):
        errors = list(cell.values("val_median_error").values())
    return (
        1 - len(scores) / len(cell.ended_seeds),
        sign * fmean(scores) if scores else math.inf,
        fmean(errors) if errors else math.inf,
    )


def _is_mostly_wrong(cell: Cell) -> bool:
    return cell.setting.get("corruption") != "none" and float(cell.setting.get("corruption.ratio", 0)) >= 0.5


def _of_seeds(winner: Winner, metric: str) -> Iterator[str]:
    if len({frozenset(cell.ended_seeds) for cell in winner.candidates}) > 1:
        yield (
            f"The settings of {winner.label} ran on different seeds, so a lucky seed may have won. "
            "Finish the sweep with resume=true."
        )
    if failures := len(winner.cell.ended_seeds) - winner.seeds:
        what = "failed or missed the target" if metric in COSTS else "failed"
        yield f"Even the best setting of {winner.label} {what} on {failures} seed(s). Try other settings."


def _at_edge(winner: Winner, key: str) -> str | None:
    values = sorted({value for cell in winner.candidates if (value := _number(cell, key)) is not None})
    if len(values) < 2 or (best := _number(winner.cell, key)) is None:
        return None
    low, high = values[0], values[-1]
    place = (best - low) / (high - low)
    # A range may be logarithmic, and then many values lie near its lower end.
    low_place = math.log(best / low) / math.log(high / low) if low > 0 else float(best > low)
    if place >= 1 - EDGE_SHARE:
        end = "upper"
    elif low_place <= EDGE_SHARE and best != 0:  # Nothing lies beyond a weight decay of zero.
        end = "lower"
    else:
        return None
    return (
        f"{winner.label}: {key}={best:g} is at the {end} edge of the range tried, {low:g} to {high:g}. "
        "Widen it, or give a tuner more trials."
    )


def _number(cell: Cell, key: str) -> float | None:
    try:
        return float(cell.setting[key])
    except (KeyError, ValueError):
        return None

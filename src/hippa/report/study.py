"""An experiment's runs, grouped into settings, and the axes along which those differ."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from math import inf, isfinite

from hippa.report.style import LABELS
from hippa.report.table import Entry
from hippa.tracking.metric_styles import BUILT_IN_STYLES, NAMES_TAG, added_styles
from hippa.tracking.reader import StoredRun
from hippa.tracking.setting import canonical_number, setting_of_params, torch_class

# The groups that name a method. The other axes are conditions under which methods are compared.
METHOD_GROUPS = ("optimizer", "optimizer.inner", "optimizer.inexactness", "model", "loss", "weighting")
# Beside the keys of those groups, these are a method's to choose.
TUNABLE_KEYS = ("batch_size", "problem.ridge", "problem.intercept")
# These are told the objective's least value, which the others never see.
ORACLES = ("hippa.solvers.polyak.Polyak",)
# The first of these that the runs have is the measure of a fit.
QUALITY = ("rel_error", "test_top1", "test_r2", "val_top1", "val_median_error", "objective")
# Every run of ours has one of these. Other programs often log metrics of validation under our names.
OUR_METRICS = ("rel_error", "test_top1", "test_r2", "objective")


@dataclass
class Cell:
    """One setting: every param but the seed is equal. `runs` has the newest run of each seed."""

    setting: dict[str, str]
    runs: dict[str, StoredRun] = field(default_factory=dict)

    @property
    def finished(self) -> dict[str, StoredRun]:
        """Its finished runs, by seed."""
        return {seed: run for seed, run in self.runs.items() if run.status == "FINISHED"}

    @property
    def ended_seeds(self) -> list[str]:
        """Those whose runs finished or failed. An interrupted run says nothing of its setting."""
        return [seed for seed, run in self.runs.items() if run.status in ("FINISHED", "FAILED")]

    @property
    def reaches_target(self) -> bool:
        """Whether any of its runs did."""
        return any(map(isfinite, self.costs("grad_evals").values()))

    def values(self, metric: str) -> dict[str, float]:
        """By seed, over the finished runs."""
        values = {seed: run.metrics.get(metric, inf) for seed, run in self.finished.items()}
        return {seed: value for seed, value in values.items() if isfinite(value)}

    def costs(self, metric: str) -> dict[str, float]:
        """By seed, the cost of reaching the target. A miss or a failure costs infinity."""
        if "stop.rel_error" not in self.setting or not any(
            "rel_error" in run.metrics or run.status == "FAILED" for run in self.runs.values()
        ):
            return {}
        ended = {seed: self.runs[seed] for seed in self.ended_seeds}
        return {
            seed: run.metrics.get(metric, inf) if run.tags.get("termination") == "target_reached" else inf
            for seed, run in ended.items()
        }

    def row(self, axes: Iterable[str]) -> dict[str, Entry]:
        """The start of its row in a table."""
        return {axis: self._shown(axis) for axis in axes}

    def _shown(self, axis: str) -> str | None:
        """None if these runs have no such key, and "null" if they left it to be chosen."""
        if axis in self.setting:
            return self._named(axis)
        if not any(axis in run.params for run in self.runs.values()):
            return None
        return "none" if axis in METHOD_GROUPS else "null"

    def _named(self, axis: str) -> str:
        is_oracle = axis == "optimizer" and self.setting.get("optimizer._target_") in ORACLES
        return f"{self.setting[axis]} (oracle)" if is_oracle else self.setting[axis]

    def label(self, axes: Iterable[str]) -> str:
        """Its values along these axes, in words."""
        return ", ".join(
            self._named(axis) if axis in METHOD_GROUPS else f"{axis}={self.setting[axis]}"
            for axis in axes
            if axis in self.setting
        )


class Study:
    """An experiment's runs as cells, and the axes along which those differ."""

    def __init__(self, name: str, runs: Sequence[StoredRun]) -> None:
        """`runs` come oldest first."""
        self.name = name
        self.added_styles = added_styles(run.tags for run in runs)
        cells: dict[frozenset[tuple[str, str]], Cell] = {}
        self.superseded: Counter[str] = Counter()
        metric_keys = _varied_metric_keys(runs)
        kept_keys = _kept_tuned_keys(runs, metric_keys)
        for index, run in enumerate(runs):
            setting = _setting(run, metric_keys, kept=kept_keys)
            cell = cells.setdefault(frozenset(setting.items()), Cell(setting))
            # Runs that ended before logging anything are not repeats of each other.
            seed = canonical_number(run.params.get("seed", "" if run.params else f"unknown {index}"))
            if (other := cell.runs.get(seed)) is not None:
                if other.status == "FINISHED" and run.status not in ("FINISHED", "FAILED"):
                    run, other = other, run  # An interrupted repeat says nothing, and `resume` skips it.
                self.superseded[other.status] += 1
                run = _with_metrics_of(other, run)
            cell.runs[seed] = run
        self.axes = _axes([cell.setting for cell in cells.values() if cell.setting])
        self.cells = sorted(
            cells.values(), key=lambda cell: [_order(cell.setting.get(axis, "")) for axis in self.axes]
        )
        self.method_axes = [axis for axis in self.axes if axis in METHOD_GROUPS] or (
            ["problem"] if "problem" in self.axes else self.axes[:1]
        )

    @property
    def tuning_axes(self) -> list[str]:
        """The axes that are a method's own settings, such as a learning rate."""
        return [axis for axis in self.axes if axis not in METHOD_GROUPS and is_methods_key(axis)]

    @property
    def condition_axes(self) -> list[str]:
        """Those that are neither a method nor its settings, such as the corruption."""
        return [axis for axis in self.axes if axis not in (*METHOD_GROUPS, *self.tuning_axes)]

    @property
    def runs(self) -> list[StoredRun]:
        """The newest run of each setting and seed."""
        return [run for cell in self.cells for run in cell.runs.values()]

    @property
    def fit_metrics(self) -> list[str]:
        """Those of our metrics that the runs have, and then those that their configs added."""
        return list(filter(self.has, BUILT_IN_STYLES | self.added_styles))

    def label_of(self, metric: str) -> str:
        """What titles and axes call the metric."""
        style = self.added_styles.get(metric)
        return style.label if style else LABELS.get(metric, metric)

    def higher_is_better(self, metric: str) -> bool:
        """False for a metric that does not say."""
        style = (BUILT_IN_STYLES | self.added_styles).get(metric)
        return style is not None and style.higher_is_better

    @property
    def foreign_metrics(self) -> list[str]:
        """All that were logged, if none is one of our measures of a fit."""
        logged = {metric for run in self.runs for metric in run.metrics}
        return [] if logged.intersection(OUR_METRICS) else sorted(logged)

    def has(self, metric: str) -> bool:
        """Whether any finished run has the metric."""
        return any(cell.values(metric) for cell in self.cells)

    @property
    def has_target(self) -> bool:
        """Whether the runs stop at a known error."""
        return any(cell.costs("grad_evals") for cell in self.cells)

    def method(self, cell: Cell) -> str:
        """The name of the cell's method in legends."""
        if self.method_axes == ["weighting"] and "weighting" not in cell.setting:
            return "unweighted"
        return cell.label(self.method_axes) or cell.label(["optimizer"]) or "all runs"

    def panels(self, *within: str) -> dict[str, list[Cell]]:
        """The cells that have results, grouped so that only the axes `within` vary inside a group."""
        others = [axis for axis in self.axes if axis not in within]
        cells = sorted(self.cells, key=lambda cell: [_order(cell.setting.get(axis, "")) for axis in others])
        with_results = [cell for cell in cells if cell.finished or cell.costs("grad_evals")]
        return grouped(with_results, lambda cell: cell.label(others))

    def shared_settings(self) -> dict[str, str]:
        """The params that every cell has in common."""
        settings = [set(cell.setting.items()) for cell in self.cells if cell.setting] or [set()]
        return {key: value for key, value in sorted(set.intersection(*settings)) if "_target_" not in key}


def is_methods_key(key: str) -> bool:
    """Whether the key is a method's to choose, and no part of the conditions under which it runs."""
    return key.partition(".")[0] in METHOD_GROUPS or key in TUNABLE_KEYS


def quality(cells: Sequence[Cell]) -> str:
    """The measure of a fit for these cells: a sweep may mix synthetic and real data."""
    # A network is judged by its accuracy, where there is one. That of the other maps hardly varies.
    targets = [cell.setting["model._target_"] for cell in cells if "model._target_" in cell.setting]
    has_network = any(not target.startswith("hippa.models.") for target in targets)
    candidates = ("test_accuracy", *QUALITY) if has_network else QUALITY
    return next((metric for metric in candidates if any(cell.values(metric) for cell in cells)), QUALITY[-1])


def grouped(cells: Iterable[Cell], key: Callable[[Cell], str]) -> dict[str, list[Cell]]:
    """The cells by their key, in the order of first appearance."""
    groups = defaultdict(list)
    for cell in cells:
        groups[key(cell)].append(cell)
    return dict(groups)


def _setting(run: StoredRun, metric_keys: set[str], kept: Collection[str] = ()) -> dict[str, str]:
    """The params that the user chose. Derived and tuned ones follow those, and metrics change no result."""
    ignored = {
        "experiment",
        *run.tags.get("derived_params", "").split(","),
        *_tuned_keys(run).difference(kept),
    }
    setting = {
        key: value
        for key, value in setting_of_params(run.params).items()
        if key not in ignored and (key.partition(".")[0] != "metrics" or key in metric_keys)
    }
    # Each class is a method of its own, with keys of its own.
    if setting.get("optimizer") == "torch" and torch_class(setting):
        setting["optimizer"] = setting.pop("optimizer.name")
    return setting


def _tuned_keys(run: StoredRun) -> set[str]:
    return set(filter(None, run.tags.get("tuned_params", "").split(",")))


def _kept_tuned_keys(runs: Sequence[StoredRun], metric_keys: set[str]) -> set[str]:
    """The tuned keys that do not merely follow a run's case.

    They have one value in all the runs, or several in one case, as after a second tuning.
    """
    keys = {key for run in runs for key in _tuned_keys(run)}
    values = defaultdict(set)
    for run in runs if keys else []:
        setting = _setting(run, metric_keys, kept=keys)
        case = frozenset(item for item in setting.items() if item[0] not in _tuned_keys(run))
        for key in _tuned_keys(run):
            values[key, case].add(setting.get(key))
    constant = {key for key in keys if len({run.params.get(key) for run in runs}) == 1}
    return constant | {key for (key, _), found in values.items() if len(found) > 1}


def _varied_metric_keys(runs: Sequence[StoredRun]) -> set[str]:
    """The keys by which runs give one metric several meanings. Its values must not be averaged over them."""
    keys = {key for run in runs for key in run.params if key.startswith("metrics.")}
    if not keys:
        return set()
    values, values_by_names = defaultdict(set), defaultdict(set)
    for run in runs:
        params = setting_of_params(run.params)
        for key in keys:
            if key in params and not key.endswith("_target_"):
                values[key].add(params[key])
            if NAMES_TAG in run.tags:
                values_by_names[key, run.tags[NAMES_TAG]].add(params.get(key))
    varied = {key for key, found in values.items() if len(found) > 1}
    return varied | {key for (key, _), found in values_by_names.items() if len(found) > 1}


def _with_metrics_of(earlier: StoredRun, run: StoredRun) -> StoredRun:
    """A repeat for the sake of another metric trains the same, so the earlier run's metrics still hold."""
    added = set(earlier.tags.get(NAMES_TAG, "").split(",")) & earlier.metrics.keys() - run.metrics.keys()
    has_same_objective = earlier.metrics.get("objective") == run.metrics.get("objective")
    if not (added and has_same_objective and earlier.status == run.status):
        return run
    return replace(
        run,
        metrics=run.metrics | {name: earlier.metrics[name] for name in added},
        tags=run.tags | {NAMES_TAG: ",".join([*added, run.tags.get(NAMES_TAG, "")])},
        history=lambda metric: (earlier if metric in added else run).history(metric),
    )


def _order(value: str) -> tuple[float, str]:
    try:
        return float(value), ""
    except ValueError:
        return inf, value


def _axes(settings: list[dict[str, str]]) -> list[str]:
    """A group's key is an axis if it varies within one option: Adam's `lr` is none beside `hippa`."""
    axes = []
    for key in {key for setting in settings for key in setting}:
        parents = [key[:end] for end, character in enumerate(key) if character == "."]
        seen = defaultdict(set)
        for setting in settings:
            seen[tuple(map(setting.get, parents))].add(setting.get(key))
        if any(len(values) > 1 for values in seen.values()):
            axes.append(key)

    def rank(key: str) -> tuple[bool, bool, bool, str]:
        return key.partition(".")[0] not in METHOD_GROUPS, key not in METHOD_GROUPS, key != "optimizer.p", key

    return sorted(axes, key=rank)

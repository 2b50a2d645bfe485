"""Finding every job's mistakes before the first job starts."""

import json
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from hippa.errors import InputError, check_integer, suggestion, summary_of
from hippa.experiment.identity import code_digest, settings_of, users_targets
from hippa.experiment.settings import JobConfig, flatten
from hippa.metrics import COSTS, ERROR_METRICS
from hippa.tracking.active_run import logging_nowhere

REQUIRED = (
    "data corruption loss problem optimizer seed dtype device threads "
    "stop.rel_error tracking.uri tracking.experiment"
)
# The nodes that no `_target_` checks, and all their keys.
KNOWN_KEYS = {
    "stop": ("rel_error", "max_seconds"),
    "tracking": ("uri", "experiment", "spool", "run_name", "tags"),
}
OWN_TAGS = frozenset(
    "added_metrics attempt code_digest config_dir derived_params format_version git_commit "  # noqa: SIM905
    "observed_rate predicted_rate rerun_of run_number setting sweep termination theory threads version "
    "working_dir".split()
)
# What MLflow takes as a tag's key.
TAG_KEY = re.compile(r"[\w.\- :/]{1,250}")

# Calls a function on each item, perhaps in other processes. An item's error stands for its result.
Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterator[Any]]


@dataclass(frozen=True)
class Checked:
    """What building a job's parts showed.

    Attributes
    ----------
    data_digest, code_digest : str
    charted, columns : tuple of str
        The metrics for MLflow's first charts, and for its table.
    readings : tuple of str
        What was read from each input file.
    """

    data_digest: str
    code_digest: str
    charted: tuple[str, ...] = ("objective",)
    columns: tuple[str, ...] = ()
    readings: tuple[str, ...] = ()


def map_here(function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
    """The `Mapper` that stays in this process."""
    for item in items:
        try:
            yield function(item)
        except Exception as error:  # A user's own part may raise anything.
            yield error


def preflight(configs: Sequence[JobConfig], mapper: Mapper, is_local: bool) -> list[Checked]:
    """Build the parts of each config, once for all its seeds, and raise all that is wrong as one message.

    Unless the jobs run on this machine, which `is_local` says, its devices are not looked for.
    """
    mistakes: dict[str, list[str]] = defaultdict(list)
    replicates: dict[str, list[JobConfig]] = defaultdict(list)
    for config in configs:
        try:
            _check_keys(config.values)
            _check_tracking(config.values["tracking"], configs[0].values.get("tracking"))
            replicates[_without_seed(config)].append(config)
        except InputError as error:
            mistakes[str(error)].append(config.label)
    firsts = [settings_of(group[0]) for group in replicates.values()]
    found = dict(zip(replicates, mapper(partial(_build, is_local=is_local), firsts), strict=True))
    for key, result in found.items():
        if isinstance(result, Exception):
            mistakes[summary_of(result)] += [config.label for config in replicates[key]]
    refuse(mistakes, len(configs))
    for reading in dict.fromkeys(line for checked in found.values() for line in checked.readings):
        print(reading, flush=True)
    return [found[_without_seed(config)] for config in configs]


def refuse(mistakes: Mapping[str, Sequence[str]], jobs: int) -> None:
    """Raise one message, if there are any mistakes. Each lists the jobs that have it, unless all do."""
    lines = []
    for message, labels in mistakes.items():
        first, *others = dict.fromkeys(labels)
        where = f" [{first} and {len(others)} more]" if others else f" [{first}]"
        lines.append(message + where * (len(labels) < jobs))
    if lines:
        raise InputError("\n".join(lines) + "\nNo job was started." * (jobs > 1))


def _without_seed(config: JobConfig) -> str:
    return json.dumps(settings_of(config) | {"seed": None}, default=str)


def _check_keys(values: dict[str, Any]) -> None:
    for key in REQUIRED.split():
        group, _, option = key.partition(".")
        node = values.get(group)
        if group not in values or (option and not (isinstance(node, dict) and option in node)):
            raise InputError(f"The config has no {key}. Give it a value, and do not delete it.")
    for group, known in KNOWN_KEYS.items():
        for key in values[group].keys() - known:
            hint = suggestion(f"{key}", known)
            raise InputError(f"There is no key {group}.{key}. {hint}")
    if not isinstance(values.get("resume", False), bool):
        raise InputError("resume must be true or false.")
    metrics = values.get("optimized_metric", "")
    if not all(isinstance(name, str) for name in (metrics if isinstance(metrics, list) else [metrics])):
        raise InputError("optimized_metric must be the name of a metric, or a list of names.")
    check_integer("seed", values["seed"], 0)
    if values["threads"] is not None:
        check_integer("threads", values["threads"])


def _check_tracking(tracking: dict[str, Any], first: Any) -> None:
    for key in ("uri", "spool"):
        if isinstance(first, dict) and tracking.get(key) != first.get(key):
            raise InputError(f"A sweep has one store. Give tracking.{key} one value.")
    if tracking["experiment"] in (None, ""):
        raise InputError("tracking.experiment is empty. Give it a name.")
    if tracking.get("run_name") == "" or isinstance(tracking.get("run_name"), dict | list):
        raise InputError("tracking.run_name must be a text, or null for an automatic name.")
    if not isinstance(tracking.get("tags") or {}, dict):
        raise InputError("tracking.tags must map names to values, as in +tracking.tags.team=vision.")
    for key, _ in flatten(tracking.get("tags") or {}):
        if key in OWN_TAGS:
            raise InputError(f"hippa sets the tag {key!r} itself. Give yours another name.")
        if not TAG_KEY.fullmatch(key):
            raise InputError(f"MLflow refuses the tag {key!r}. Use letters, digits, spaces and _-.:/ only.")


def _build(settings: dict[str, Any], is_local: bool) -> Checked:
    # Only here: a parallel sweep's own process needs no torch.
    from hippa.experiment.job_state import job_state
    from hippa.experiment.parts import stand_in_for
    from hippa.experiment.pipeline import assemble

    if not is_local:
        settings = settings | {"device": stand_in_for(settings["device"])}
    try:
        with logging_nowhere(), job_state(int(settings["seed"]), None, users_targets(settings)):
            trial = assemble(settings)
            trial.measure_start()
    except Exception as error:
        # A part that reads from MLflow cannot do so before its run exists. Its job will tell.
        if not type(error).__module__.startswith("mlflow."):
            raise InputError(summary_of(error)) from error  # Its own type may not survive pickling.
        return Checked("", code_digest(settings))
    names = [metric.name for metric in trial.metrics]
    error_metric = next((name for name in ERROR_METRICS if name in names), "objective")
    columns = (error_metric, *(metric.name for metric in trial.metrics if metric.console_format), *COSTS)
    digest, readings = (origin.digest, origin.readings) if (origin := trial.data.origin) else ("", [])
    return Checked(digest, code_digest(settings), (error_metric,), columns, tuple(readings))

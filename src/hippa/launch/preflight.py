"""Finding every job's mistakes before the first job starts."""

import json
import operator
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any

from hippa.errors import InputError, summary_of
from hippa.experiment.config import JobConfig
from hippa.experiment.dependencies import Dependencies
from hippa.experiment.identity import code_digest
from hippa.experiment.inputs import input_paths, with_found_inputs, with_given_paths
from hippa.experiment.settings import Settings
from hippa.launch.nested_workers import own_joblib_workers
from hippa.metrics import COSTS, ERROR_METRICS, built_in_metrics
from hippa.tracking.active_run import logging_nowhere, without_autologging
from hippa.tracking.setting import users_targets

# Calls a function on each item, perhaps in other processes. An item's error stands for its result.
Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterator[Any]]


@dataclass(frozen=True)
class Checked:
    """What building a job's parts showed."""

    data_digest: str
    code_digest: str
    charted: tuple[str, ...] = ("objective",)  # The metrics for MLflow's first charts.
    columns: tuple[str, ...] = ()  # Those for its table.
    readings: tuple[str, ...] = ()  # What was read from each input file.
    recorded: tuple[str, ...] = ()  # The names of all the metrics that the run may get from us.
    tags: Mapping[str, str] = field(default_factory=dict)  # The files and the packages that the parts need.


def map_here(function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
    """The `Mapper` that stays in this process."""
    for item in items:
        try:
            yield function(item)
        except Exception as error:  # A user's own part may raise anything.
            yield error


def preflight(
    configs: Sequence[JobConfig], checks: Sequence[Callable[[], Checked | Exception]], mapper: Mapper
) -> list[Checked]:
    """Build the parts of each config, once for all its seeds, and raise all that is wrong as one message.

    `checks` has one call for each config. It runs `check_job` in the surroundings that the job will have.
    """
    mistakes: dict[str, list[str]] = defaultdict(list)
    replicates: dict[str, list[JobConfig]] = defaultdict(list)
    firsts: dict[str, Callable[[], Checked | Exception]] = {}
    for config, check in zip(configs, checks, strict=True):
        try:
            _check_keys(config, first=configs[0])
            replicates[_without_seed(config)].append(config)
            firsts.setdefault(_without_seed(config), check)
        except InputError as error:
            mistakes[str(error)].append(config.label)
    found = dict(zip(firsts, mapper(operator.call, list(firsts.values())), strict=True))
    for key, result in found.items():
        if isinstance(result, BaseException):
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
        if len(labels) == jobs:
            lines.append(message)
        elif others:
            lines.append(f"{message} [{first} and {len(others)} more]")
        else:
            lines.append(f"{message} [{first}]")
    if lines and jobs > 1:
        lines.append("No job was started.")
    if lines:
        raise InputError("\n".join(lines))


def _without_seed(config: JobConfig) -> str:
    return json.dumps([config.stored_values | {"seed": None}, config.environment], default=str)


def _check_keys(config: JobConfig, first: JobConfig) -> None:
    _ = config.settings  # Reading it checks each key's type.
    tracking, first_tracking = config.bookkeeping.tracking, first.bookkeeping.tracking
    if (tracking.uri, tracking.spool) != (first_tracking.uri, first_tracking.spool):
        raise InputError("A sweep has one store. Give tracking.uri and tracking.spool one value each.")


def check_job(config: JobConfig, *, store_uri: str, is_local: bool) -> Checked:
    """Build one job's parts. Unless the job runs on this machine, its device is not looked for."""
    # Only here: a parallel sweep's own process needs no torch.
    from hippa.experiment.job import import_users_parts
    from hippa.experiment.job_state import job_state
    from hippa.experiment.parts import CURVE_KEYS, OCCASIONAL_KEYS, stand_in_for
    from hippa.experiment.pipeline import assemble

    settings, values = with_found_inputs(config.settings), config.stored_values
    if not is_local:
        settings = replace(settings, device=stand_in_for(settings.device))
    targets, log = users_targets(values), None
    dependencies = Dependencies(values)
    try:
        with dependencies.watched():
            import_users_parts(targets, store_uri)
        with (
            dependencies.watched(),
            logging_nowhere(store_uri) if targets else without_autologging() as log,
            own_joblib_workers(),
            job_state(settings.seed, threads=None),
            closing(assemble(settings, is_check=True)) as trial,
        ):
            trial.measure_start()
    except SystemExit as error:
        raise InputError(f"One of its parts exited with code {error.code}.") from error
    except Exception as error:
        # A part that reads from MLflow cannot do so before the store is open. Its job will tell.
        if not (type(error).__module__.startswith("mlflow.") or (log and log.has_searched)):
            # Its own type may not survive pickling.
            raise InputError(with_given_paths(summary_of(error), config.settings)) from error
        recorded = (*CURVE_KEYS, *OCCASIONAL_KEYS, *(metric.name for metric in built_in_metrics()))
        return Checked(
            _data_digest(settings), code_digest(values), recorded=recorded, tags=dependencies.tags()
        )
    names = [metric.name for metric in trial.metrics]
    error_metric = next((name for name in ERROR_METRICS if name in names), "objective")
    columns = (error_metric, *(metric.name for metric in trial.metrics if metric.console_format), *COSTS)
    origin = trial.data.origin
    return Checked(
        data_digest=origin.digest if origin else "",
        code_digest=code_digest(values),
        charted=(error_metric,),
        columns=columns,
        readings=tuple(with_given_paths(line, config.settings) for line in origin.readings) if origin else (),
        recorded=(*CURVE_KEYS, *OCCASIONAL_KEYS, *names),
        tags=dependencies.tags(),
    )


def _data_digest(settings: Settings) -> str:
    from hippa.data import fashion_mnist
    from hippa.data.files import digest_of

    if str(settings.data.get("_target_")).startswith(fashion_mnist.__name__):
        return digest_of(*fashion_mnist.find_files(settings.data.get("root")))
    paths = input_paths(settings.data)
    return digest_of(*paths.values()) if paths else ""

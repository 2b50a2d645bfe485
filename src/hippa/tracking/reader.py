"""Reading an experiment's runs."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

from mlflow import MlflowClient
from mlflow.entities import Run
from mlflow.exceptions import MlflowException

from hippa.errors import InputError
from hippa.tracking.record import CONFIG_FILE, CONFIG_PARAMS_TAG, PART_OF_TAG, Record
from hippa.tracking.store import Store

PAGE_SIZE = 1000  # Runs in one answer of the store: MLflow's default.


@dataclass(frozen=True)
class StoredRun:
    """`history(metric)` fetches that metric's values by step, when a figure asks for them."""

    name: str
    status: str
    params: dict[str, str]
    tags: dict[str, str]
    metrics: dict[str, float]
    history: Callable[[str], dict[int, float]]
    run_id: str = ""


def read_runs(store: Store, experiment: str | None) -> tuple[str, list[StoredRun]]:
    """An experiment's name and its runs, oldest first. None: the experiment with the newest run.

    The runs and the params that a job's own code made are left out, since they are no settings.
    """
    with store.explained():
        newest = store.latest_experiment() if experiment is None else None
        known = store.experiments()
        name = next((name for name, id_ in known.items() if id_ == newest), experiment)
        if name not in known:
            hint = f"It has: {', '.join(sorted(known))}." if known else "Make runs with `hippa train`."
            raise InputError(f"There is no experiment {name!r} in {store.shown}. {hint}")
        client = store.client()
        runs = [run for run in search_all(client, [known[name]]) if PART_OF_TAG not in run.data.tags]
    if not runs:
        raise InputError(f"The experiment {name!r} has no runs. Make some with `hippa train`.")
    return name, [_record(client, run) for run in runs]


def read_config(store: Store, run_id: str) -> tuple[Record, str]:
    """A run without its curve, and the text of its config.yaml."""
    with store.explained():
        missing = InputError(
            f"There is no run {run_id!r} in {store.shown}. Copy the id from its page in MLflow."
        )
        if not store.experiments() or not run_id.isalnum():
            raise missing
        client = store.client()
        try:
            run = client.get_run(run_id)
        except MlflowException as error:
            raise missing if error.error_code == "RESOURCE_DOES_NOT_EXIST" else error from None
        if CONFIG_FILE not in [file.path for file in client.list_artifacts(run_id)]:
            raise InputError(
                f"The run {run_id} has no {CONFIG_FILE}. Choose one that `hippa train` finished."
            )
        with tempfile.TemporaryDirectory() as folder:
            text = Path(client.download_artifacts(run_id, CONFIG_FILE, folder)).read_text(encoding="utf-8")
        experiment = client.get_experiment(run.info.experiment_id).name
    return Record("", experiment, name=run.info.run_name, params=config_params(run), tags=run.data.tags), text


def config_params(run: Run) -> dict[str, str]:
    """A run's params, less those that its own code logged."""
    if CONFIG_PARAMS_TAG not in run.data.tags:
        return run.data.params
    keys = set(run.data.tags[CONFIG_PARAMS_TAG].split(","))
    return {key: value for key, value in run.data.params.items() if key in keys}


def search_all(client: MlflowClient, experiment_ids: list[str], query: str = "") -> list[Run]:
    """Oldest first, so that runs which arrive meanwhile do not shift the pages."""
    runs: dict[str, Run] = {}
    token = None
    while True:
        page = client.search_runs(
            experiment_ids, query, max_results=PAGE_SIZE, order_by=["start_time ASC"], page_token=token
        )
        runs |= {run.info.run_id: run for run in page}
        if not (token := page.token):
            return list(runs.values())


def _record(client: MlflowClient, run: Run) -> StoredRun:
    history = cache(partial(_history, client, run.info.run_id))
    info, data = run.info, run.data
    return StoredRun(
        info.run_name,
        info.status,
        params=config_params(run),
        tags=data.tags,
        metrics=data.metrics,
        history=history,
        run_id=info.run_id,
    )


def _history(client: MlflowClient, run_id: str, metric: str) -> dict[int, float]:
    points = client.get_metric_history(run_id, metric)
    return {point.step: point.value for point in sorted(points, key=lambda p: (p.step, p.timestamp))}

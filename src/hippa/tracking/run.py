"""Writing a record to MLflow. Each step may be repeated without harm."""

import hashlib
import json
from math import ceil, isfinite
from pathlib import Path

from mlflow import MlflowClient
from mlflow.entities import Dataset, DatasetInput, InputTag, Metric, Param, RunTag

from hippa.tracking.record import ARTIFACTS, Record
from hippa.tracking.spool import OFFLINE_STORE
from hippa.utils.environment import environment

# PostgreSQL and MySQL refuse longer run names, and SQLite would hide that.
MAX_NAME = 250
# A metric's key, step and value.
Point = tuple[str, int, float]


def open_run(client: MlflowClient, experiment_id: str, record: Record, tags: dict[str, str]) -> str:
    """Create the record's run, with these further tags, and return its id."""
    name = record.name
    if len(name) > MAX_NAME:  # The end has the seed, which tells runs apart.
        name = f"{name[: MAX_NAME // 2]}…{name[1 - MAX_NAME // 2 :]}"
    tags = {**tags, **record.tags, "attempt": record.token}
    return client.create_run(experiment_id, record.started, tags, name).info.run_id


def find_run(client: MlflowClient, experiment_id: str, record: Record) -> str | None:
    """The id of the run that this record already has, if any."""
    runs = client.search_runs([experiment_id], f"tags.attempt = '{record.token}'", max_results=1)
    return runs[0].info.run_id if runs else None


def log_progress(client: MlflowClient, run_id: str, record: Record, sent: set[Point]) -> None:
    """Log the params, and those points of the curve that are not in `sent`, which then gains them."""
    metrics = [
        # Rising timestamps make the last row the final value, even where two rows share a step.
        Metric(key, value, record.started + int(1000 * row["solve_seconds"]) + index, ceil(row["grad_evals"]))
        for index, row in enumerate(record.curve)
        for key, value in row.items()
        if isfinite(value) and (key, ceil(row["grad_evals"]), value) not in sent
    ]
    client.log_batch(run_id, metrics, [Param(*item) for item in record.params.items()])
    sent.update((metric.key, metric.step, metric.value) for metric in metrics)


def close_run(client: MlflowClient, run_id: str, record: Record, folder: Path, sent: set[Point]) -> None:
    """Log all that is left of the result in `folder`. The status comes last, so a FINISHED run is whole."""
    log_progress(client, run_id, record, sent)
    if (folder / OFFLINE_STORE).is_dir():
        _copy_offline_logs(client, run_id, folder / OFFLINE_STORE)
    client.log_artifacts(run_id, str(folder / ARTIFACTS))
    client.set_terminated(run_id, record.status, record.ended)


def log_tags(client: MlflowClient, run_id: str, tags: dict[str, str]) -> None:
    """Set several tags in one call."""
    client.log_batch(run_id, tags=[RunTag(*item) for item in tags.items()])


def log_dataset(client: MlflowClient, run_id: str, record: Record) -> None:
    """Files are known by their contents, and generated data by their settings and the seed."""
    settings = {key: value for key, value in record.params.items() if key.startswith("data.")}
    settings = {key: value for key, value in settings.items() if value != "None"}
    if "data.sha256" in settings:
        path = settings.get("data.source", "files")
        dataset = Dataset(Path(path).name, settings["data.sha256"], "local", json.dumps({"uri": path}))
    else:
        recipe = json.dumps([settings, record.params.get("seed")], sort_keys=True)
        digest = hashlib.sha256(recipe.encode()).hexdigest()[:16]
        dataset = Dataset(record.params.get("data", "data"), digest, "code", json.dumps({"tags": settings}))
    client.log_inputs(run_id, [DatasetInput(dataset, [InputTag("mlflow.data.context", "training")])])


def _copy_offline_logs(client: MlflowClient, run_id: str, folder: Path) -> None:
    """What a user's part logged while its job could not reach the store."""
    with environment(MLFLOW_ALLOW_FILE_STORE="true"):
        offline = MlflowClient(folder.as_uri())
    for run in offline.search_runs(["0"]):
        offline_id = run.info.run_id
        metrics = [
            Metric(key, point.value, point.timestamp, point.step)
            for key in run.data.metrics
            for point in offline.get_metric_history(offline_id, key)
        ]
        tags = [RunTag(key, value) for key, value in run.data.tags.items() if not key.startswith("mlflow.")]
        client.log_batch(run_id, metrics, [Param(*item) for item in run.data.params.items()], tags)
        client.log_artifacts(run_id, str(folder / "0" / offline_id / ARTIFACTS))

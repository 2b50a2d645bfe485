"""Writing a record to MLflow. Each step may be repeated without harm."""

import hashlib
import json
from collections.abc import Mapping
from math import ceil, isfinite, nan
from pathlib import Path

from mlflow import MlflowClient
from mlflow.entities import Dataset, DatasetInput, InputTag, Metric, Param, RunTag
from mlflow.exceptions import MlflowException
from mlflow.utils.mlflow_tags import MLFLOW_PARENT_RUN_ID

from hippa.errors import warn
from hippa.tracking.limits import MAX_NAME, MAX_PARAM, MAX_TAG, valid_entries, valid_key, valid_text
from hippa.tracking.reader import search_all
from hippa.tracking.record import CONFIG_PARAMS_TAG, PART_OF_TAG, Record

MAX_DATASET_SOURCE = 60_000  # MLflow takes 65,535 characters.
# A point's row in the curve, its metric, its step and its value. The value is text, since NaN equals nothing.
Point = tuple[int, str, int, str]


def open_run(client: MlflowClient, experiment_id: str, record: Record, tags: dict[str, str]) -> str:
    """Create the record's run, with these further tags, and return its id."""
    name = valid_text(record.name, MAX_TAG)
    if len(name) > MAX_NAME:  # The end has the seed, which tells runs apart.
        name = f"{name[: MAX_NAME // 2]}…{name[1 - MAX_NAME // 2 :]}"
    return client.create_run(experiment_id, record.started, tags | _tags_of(record), name).info.run_id


def find_runs(client: MlflowClient, experiment_id: str, record: Record) -> list[str]:
    """The ids of the runs that this record already has."""
    runs = search_all(client, [experiment_id], f"tags.attempt = '{record.token}'")
    # A run to which nothing was logged may be one whose request was held up, and made again.
    return [run.info.run_id for run in sorted(runs, key=lambda run: not run.data.params)]


def log_progress(client: MlflowClient, run_id: str, record: Record, sent: set[Point]) -> None:
    """Log the params, and those points of the curve that are not in `sent`, which then gains them."""
    metrics, points = [], []
    for index, row in enumerate(record.curve):
        # Rising timestamps make the last row the final value, even where two rows share a step.
        timestamp, step = record.started + int(1000 * row["solve_seconds"]) + index, ceil(row["grad_evals"])
        for key, value in row.items():
            if (point := (index, key, step, repr(value))) not in sent:
                # MLflow would store infinity as the largest finite number.
                metrics.append(Metric(valid_key(key), value if isfinite(value) else nan, timestamp, step))
                points.append(point)
    log_values(client, run_id, metrics, record.params)
    sent.update(points)


def log_values(client: MlflowClient, run_id: str, metrics: list[Metric], params: Mapping[str, str]) -> None:
    """A param cannot change, so one that the run already has with another value is left out."""
    params = valid_entries(params, MAX_PARAM)
    try:
        client.log_batch(run_id, metrics, [Param(*item) for item in params.items()])
    except MlflowException as error:
        if error.error_code != "INVALID_PARAMETER_VALUE":
            raise
        stored = client.get_run(run_id).data.params
        client.log_batch(run_id, metrics, [Param(*item) for item in params.items() if item[0] not in stored])
        for key in sorted(key for key in params if stored.get(key, params[key]) != params[key]):
            warn(f"The run {run_id} keeps {key}={stored[key]}, which was logged before {params[key]}.")


def log_tags(client: MlflowClient, run_id: str, record: Record) -> None:
    """Set all the record's tags."""
    client.log_batch(run_id, tags=[RunTag(*item) for item in _tags_of(record).items()])


def close_children(client: MlflowClient, run_id: str, record: Record, experiment_ids: list[str]) -> None:
    """The runs that the job's code made end with it. Those of a process that it started get their parent."""
    for child in search_all(client, experiment_ids, f"tags.`{PART_OF_TAG}` = '{record.token}'"):
        if MLFLOW_PARENT_RUN_ID not in child.data.tags:
            client.log_batch(child.info.run_id, tags=[RunTag(MLFLOW_PARENT_RUN_ID, run_id)])
        if child.info.status == "RUNNING":
            client.set_terminated(child.info.run_id, record.status, record.ended)


def log_dataset(client: MlflowClient, run_id: str, record: Record) -> None:
    """Files are known by their contents, and generated data by their settings and the seed."""
    settings = {key: value for key, value in record.params.items() if key.startswith("data.")}
    settings = {key: value for key, value in settings.items() if value != "None"}
    if "data.sha256" in settings:
        path = settings.get("data.source", "files")
        name = valid_text(Path(path).name, MAX_NAME) or "files"
        dataset = Dataset(name, settings["data.sha256"], "local", json.dumps({"uri": path}))
    else:
        recipe = json.dumps([settings, record.params.get("seed")], sort_keys=True)
        digest = hashlib.sha256(recipe.encode()).hexdigest()[:16]
        source = json.dumps({"tags": settings})
        source = source if len(source) <= MAX_DATASET_SOURCE else json.dumps({"tags": {}})
        dataset = Dataset(record.params.get("data", "data"), digest, "code", source)
    client.log_inputs(run_id, [DatasetInput(dataset, [InputTag("mlflow.data.context", "training")])])


def _tags_of(record: Record) -> dict[str, str]:
    tags = {**record.tags, "attempt": record.token}
    config_params = ",".join(map(valid_key, record.params))
    if record.has_users_parts and len(config_params) <= MAX_TAG:
        tags[CONFIG_PARAMS_TAG] = config_params
    return valid_entries(tags, MAX_TAG)

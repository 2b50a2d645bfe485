"""Writing a record to MLflow. Each step may be repeated without harm."""

import subprocess
from functools import cache
from importlib.metadata import version
from math import isfinite
from pathlib import Path

from mlflow import MlflowClient
from mlflow.entities import Metric, Param, RunTag

from hippa.paths import CHECKOUT
from hippa.tracking.record import FORMAT_VERSION, Record


def open_run(client: MlflowClient, experiment_id: str, record: Record) -> str:
    tags = {**record.tags, "attempt": record.token}
    return client.create_run(experiment_id, record.started, tags, record.name).info.run_id


def find_run(client: MlflowClient, experiment_id: str, record: Record) -> str | None:
    runs = client.search_runs([experiment_id], f"tags.attempt = '{record.token}'", max_results=1)
    return runs[0].info.run_id if runs else None


def close_run(client: MlflowClient, run_id: str, record: Record, artifacts: Path) -> None:
    """The status comes last, so a FINISHED run is always whole."""
    first = (record.ended or record.started) - len(record.curve)
    metrics = [
        # Rising timestamps make the last row the final value, even where two rows share a step.
        Metric(key, value, first + index, int(row["grad_evals"]))
        for index, row in enumerate(record.curve)
        for key, value in row.items()
        if isfinite(value)
    ]
    params, tags = (
        [Param(*item) for item in record.params.items()],
        [RunTag(*item) for item in record.tags.items()],
    )
    client.log_batch(run_id, metrics, params, tags)
    client.log_artifacts(run_id, str(artifacts))
    client.set_terminated(run_id, record.status, record.ended)


@cache
def provenance() -> dict[str, str]:
    commit = _git_commit()
    return {
        "format_version": FORMAT_VERSION,
        "version": version("hippa"),
        "git_commit": commit,
        "mlflow.source.git.commit": commit,
        "mlflow.source.name": "hippa",
    }


def _git_commit() -> str:
    if CHECKOUT is None:
        return "unknown"
    try:
        command = ["git", "rev-parse", "HEAD"]
        return subprocess.check_output(command, cwd=CHECKOUT, text=True, stderr=subprocess.DEVNULL).strip()
    except (OSError, subprocess.CalledProcessError):
        return "unknown"

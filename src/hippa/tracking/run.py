"""Writing one run."""

import subprocess
import time
import traceback
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from importlib.metadata import version
from math import isfinite
from pathlib import Path
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Metric, Param, RunTag

from hippa.paths import CHECKOUT
from hippa.tracking.store import Store

FORMAT_VERSION = "1"


class Run:
    def __init__(self, client: MlflowClient, run_id: str) -> None:
        self._client, self._id = client, run_id
        self.status = "FINISHED"

    def log_params(self, params: Mapping[str, Any]) -> None:
        self._client.log_batch(self._id, params=[Param(key, str(value)) for key, value in params.items()])

    def log_result(
        self, curve: Sequence[Mapping[str, float]], tags: Mapping[str, str], artifacts: Path
    ) -> None:
        now = int(time.time() * 1000)
        metrics = [
            # Rising timestamps make the last row the final value, even where two rows share a step.
            Metric(key, value, now - len(curve) + index, int(row["grad_evals"]))
            for index, row in enumerate(curve)
            for key, value in row.items()
            if isfinite(value)
        ]
        self._client.log_batch(self._id, metrics=metrics, tags=[RunTag(*tag) for tag in tags.items()])
        self._client.log_artifacts(self._id, str(artifacts))


@contextmanager
def open_run(store: Store, experiment_id: str, name: str, tags: Mapping[str, str]) -> Iterator[Run]:
    """A run that is closed however the block ends."""
    client = store.client()
    run_id = client.create_run(experiment_id, tags={**_provenance(), **tags}, run_name=name).info.run_id
    run = Run(client, run_id)
    try:
        yield run
    except KeyboardInterrupt:
        run.status = "KILLED"
        raise
    except BaseException:
        run.status = "FAILED"
        client.log_text(run_id, traceback.format_exc(), "traceback.txt")
        raise
    finally:
        client.set_terminated(run_id, run.status)


@cache
def _provenance() -> dict[str, str]:
    commit = _git_commit()
    return {
        "format_version": FORMAT_VERSION,
        "version": version("hippa"),
        "git_commit": commit,
        "mlflow.source.git.commit": commit,
        "mlflow.source.name": "hippa train",
    }


def _git_commit() -> str:
    if CHECKOUT is None:
        return "unknown"
    try:
        command = ["git", "rev-parse", "HEAD"]
        return subprocess.check_output(command, cwd=CHECKOUT, text=True, stderr=subprocess.DEVNULL).strip()
    except (OSError, subprocess.CalledProcessError):
        return "unknown"

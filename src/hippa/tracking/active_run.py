"""Where `mlflow.log_metric` and its kin go, when a user's part calls them.

MLflow's environment variables say where, so a job whose parts never log does not import MLflow.
"""

import socket
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hippa.tracking.address import Address
from hippa.tracking.spool import OFFLINE_STORE, RUN_ID, RUN_WANTED
from hippa.utils.environment import environment

# The sweep answers within a poll, unless it is busy sending other results or has died.
WAIT_SECONDS = 30
POLL_SECONDS = 0.02  # Short beside the sweep's own poll.


@contextmanager
def logging_to_run(job_folder: Path, uri: str, sweep_host: str) -> Iterator[None]:
    """Make the job's run the active one.

    If the store is out of reach, what is logged waits in the job's folder and is sent with its result.
    """
    address = Address(uri)
    is_local = address.database is not None or uri.startswith("file:")
    in_reach = sweep_host == socket.gethostname() or (not is_local and _answers(address))
    ids = _ask_for_run(job_folder) if in_reach else []
    if not ids:
        with _logging_to_folder(job_folder / OFFLINE_STORE):
            yield
        return
    with _logging_to(uri, MLFLOW_EXPERIMENT_ID=ids[0], MLFLOW_RUN_ID=ids[1]):
        yield


@contextmanager
def logging_nowhere() -> Iterator[None]:
    """For a trial build of the parts, before there is any run."""
    with tempfile.TemporaryDirectory() as folder, _logging_to_folder(Path(folder, OFFLINE_STORE)):
        yield


def _answers(address: Address) -> bool:
    with suppress(ValueError):
        address.require_reachable()
        return True
    return False


def _ask_for_run(job_folder: Path) -> list[str]:
    """The ids of the experiment and the run, or nothing if the sweep could not open one."""
    (job_folder / RUN_WANTED).touch()
    deadline = time.monotonic() + WAIT_SECONDS
    while not (job_folder / RUN_ID).exists():
        if time.monotonic() > deadline:
            return []
        time.sleep(POLL_SECONDS)
    return (job_folder / RUN_ID).read_text(encoding="utf-8").split()


@contextmanager
def _logging_to_folder(folder: Path) -> Iterator[None]:
    with _logging_to(
        folder.as_uri(), MLFLOW_ALLOW_FILE_STORE="true", MLFLOW_EXPERIMENT_ID="0", MLFLOW_RUN_ID=None
    ):
        yield


@contextmanager
def _logging_to(uri: str, **variables: str | None) -> Iterator[None]:
    with environment(MLFLOW_TRACKING_URI=uri, MLFLOW_EXPERIMENT_NAME=None, **variables):
        try:
            yield
        finally:
            _release_active_run()


def _release_active_run() -> None:
    """The next job in this process must not inherit it. It stays RUNNING until its result is sent."""
    mlflow: Any = sys.modules.get("mlflow")
    while hasattr(mlflow, "active_run") and (run := mlflow.active_run()):
        with suppress(Exception):  # MLflow forgets the run before it tells the store, which may be down.
            mlflow.end_run("FINISHED" if "mlflow.parentRunId" in run.data.tags else "RUNNING")

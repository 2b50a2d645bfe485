"""Finding, creating and opening the run store."""

import os
import re
import shutil
import socket
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from urllib.parse import quote, unquote, urlsplit

import requests
from filelock import FileLock
from mlflow import MlflowClient
from mlflow.exceptions import MlflowException
from sqlalchemy.exc import SQLAlchemyError

from hippa.atomic import PARTIAL, atomic_path
from hippa.errors import InputError
from hippa.paths import default_store
from hippa.tracking.faults import explain
from hippa.tracking.relocate import relocate

SQLITE = "sqlite:///"
UI_PORT = 5000
PROBE_SECONDS = 3


def _sqlite_uri(path: Path) -> str:
    return SQLITE + quote(str(path))


class Store:
    """A tracking URI: the given one, or else MLFLOW_TRACKING_URI, or else the default database."""

    def __init__(self, uri: str | None = None) -> None:
        self.uri = str(uri or os.environ.get("MLFLOW_TRACKING_URI") or _sqlite_uri(default_store()))
        self.database: Path | None = None
        self._client: MlflowClient | None = None
        if self.uri.startswith(SQLITE):
            self.database = Path(unquote(self.uri.removeprefix(SQLITE))).expanduser().resolve()
            self.uri = _sqlite_uri(self.database)
            if self.database.is_dir():
                raise InputError(f"{self.database} is a folder. Name a file, as in {self.uri}/mlflow.db.")
        elif "://" not in self.uri or self.uri.startswith("file:"):
            raise InputError(f"Cannot track to {self.uri!r}. Use sqlite:///PATH.db or http://HOST:PORT.")

    @property
    def shown(self) -> str:
        """The URI without a user name or password."""
        return re.sub(r"(?<=://)[^/]*@", "", self.uri)

    @property
    def is_server(self) -> bool:
        return self.uri.startswith(("http://", "https://"))

    def client(self) -> MlflowClient:
        if self._client is None:
            self.require_reachable()
            client = MlflowClient(self.uri)
            if self.database is not None:
                with suppress(sqlite3.OperationalError):  # A read-only copy can still be reported on.
                    relocate(self.database)
            self._client = client
        return self._client

    def require_reachable(self) -> None:
        """MLflow itself would wait for minutes."""
        try:
            address = urlsplit(self.uri)
            if self.is_server:
                with suppress(requests.exceptions.SSLError):  # It answered. MLflow has its own TLS settings.
                    requests.get(f"{self.shown.rstrip('/')}/health", timeout=PROBE_SECONDS)
            elif address.hostname and (port := address.port or ("postgres" in address.scheme and 5432)):
                socket.create_connection((address.hostname, port), PROBE_SECONDS).close()
        except (OSError, ValueError) as error:
            raise InputError(
                f"The server {self.shown} does not answer. Start it, or check the address."
            ) from error

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Turn the store's errors into one message."""
        try:
            yield
        except (MlflowException, SQLAlchemyError, sqlite3.Error, OSError, ImportError) as error:
            cause = explain(error).replace(self.uri, self.shown)
            if (
                self.database
                and self.database.parent.exists()
                and shutil.disk_usage(self.database.parent).free < 2**16
            ):
                cause = explain(OSError("disk is full"))  # SQLite has several other names for it.
            raise InputError(f"Cannot use the store {self.shown}: {cause}.") from error

    def experiments(self) -> dict[str, str]:
        """Ids by name. Reading never creates a database."""
        if self.database is not None and not self.database.exists():
            return {}
        found = self.client().search_experiments(max_results=50_000)
        return {experiment.name: experiment.experiment_id for experiment in found}

    def open_experiment(self, name: str) -> str:
        """The experiment's id. It and the database are created if need be, one process at a time."""
        with self.explained(), FileLock(f"{self.database}.lock") if self.database else nullcontext():
            self._create_database()
            client = self.client()
            if (experiment := client.get_experiment_by_name(name)) is None:
                artifacts = self.database.with_name("artifacts").as_uri() if self.database else None
                try:
                    return client.create_experiment(name, artifacts)
                except MlflowException:  # On a server another sweep may have come first.
                    if (experiment := client.get_experiment_by_name(name)) is None:
                        raise
        if experiment.lifecycle_stage != "active":
            raise InputError(
                f"The experiment {name!r} is deleted. Set tracking.experiment to another name, "
                f"or restore it with `mlflow experiments restore -x {experiment.experiment_id}`."
            )
        return experiment.experiment_id

    def latest_experiment(self) -> str:
        """The id of the experiment that has the newest run."""
        with self.explained():
            if experiments := list(self.experiments().values()):
                for run in self.client().search_runs(experiments, max_results=1):
                    return run.info.experiment_id
        raise InputError(f"There are no runs in {self.shown} yet. Make some with `hippa train`.")

    def charts_link(self, experiment_id: str, port: int = UI_PORT) -> str:
        server = self.shown.rstrip("/") if self.is_server else f"http://127.0.0.1:{port}"
        # Without workflowType the UI opens a view that shows no runs.
        query = "workflowType=machine_learning&compareRunsMode=CHART"
        return f"{server}/#/experiments/{experiment_id}/runs?{query}"

    def _create_database(self) -> None:
        if self.database is None or self.database.exists():
            return
        for leftover in self.database.parent.glob(f"{PARTIAL}*/*"):
            if leftover.name == self.database.name:
                shutil.rmtree(leftover.parent, ignore_errors=True)
        # A kill while the schema is built would leave a database that never opens.
        with atomic_path(self.database) as scratch:
            MlflowClient(_sqlite_uri(scratch)).search_experiments(max_results=1)

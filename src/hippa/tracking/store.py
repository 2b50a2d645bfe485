"""Finding, creating and opening the run store."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from urllib.parse import quote, unquote

from filelock import FileLock
from mlflow import MlflowClient
from mlflow.exceptions import MlflowException

from hippa.atomic import atomic_path
from hippa.errors import InputError
from hippa.paths import default_store

SQLITE = "sqlite:///"
UI_PORT = 5000


def _sqlite_uri(path: Path) -> str:
    return SQLITE + quote(str(path))


class Store:
    """A tracking URI: the given one, or else MLFLOW_TRACKING_URI, or else the default database."""

    def __init__(self, uri: str | None = None) -> None:
        self.uri = str(uri or os.environ.get("MLFLOW_TRACKING_URI") or _sqlite_uri(default_store()))
        self.database: Path | None = None
        if self.uri.startswith(SQLITE):
            self.database = Path(unquote(self.uri.removeprefix(SQLITE))).expanduser().resolve()
            self.uri = _sqlite_uri(self.database)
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
        return MlflowClient(self.uri)

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Turn MLflow's errors into one message."""
        try:
            yield
        except MlflowException as error:
            cause = error.message.splitlines()[0].replace(self.uri, self.shown)
            raise InputError(f"Cannot open the store {self.shown}. Check its URI. ({cause})") from error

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
            experiment = client.get_experiment_by_name(name)
            if experiment is None:
                artifacts = (self.database.parent / "artifacts").as_uri() if self.database else None
                return client.create_experiment(name, artifacts)
        if experiment.lifecycle_stage != "active":
            raise InputError(f"The experiment {name!r} is deleted. Restore it, or set tracking.experiment.")
        return experiment.experiment_id

    def latest_experiment(self) -> str:
        """The id of the experiment that has the newest run."""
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
        if self.database is not None and not self.database.exists():
            # A kill while the schema is built would leave a database that never opens.
            with atomic_path(self.database) as scratch:
                MlflowClient(_sqlite_uri(scratch)).search_experiments(max_results=1)

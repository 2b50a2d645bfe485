"""Making sure, before any work, that an experiment's runs can store their artifacts."""

from pathlib import Path
from urllib.parse import urlsplit

from mlflow.entities import Experiment
from mlflow.exceptions import MlflowException
from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository
from mlflow.utils.file_utils import local_file_uri_to_path

from hippa.errors import InputError, summary_of
from hippa.tracking.address import Address
from hippa.tracking.relocate import SERVED, adopt
from hippa.utils.paths import obstacle_to_writing

ANOTHER_EXPERIMENT = "or set tracking.experiment to a new name"


def require_artifact_place(experiment: Experiment, store: Address) -> None:
    """Mend the experiment's place for artifacts, or raise `InputError` if that cannot be done."""
    location = experiment.artifact_location or ""
    where = f"The experiment {experiment.name!r} keeps its artifacts"
    if location.startswith(SERVED) and not (store.is_server or urlsplit(location).netloc):
        if store.database is None or not adopt(store.database, experiment.experiment_id):
            raise InputError(
                f"{where} on the MLflow server that made it. "
                f"Set tracking.uri to that server's address, {ANOTHER_EXPERIMENT}."
            )
    elif location.startswith(("file:", "/")):
        path = Path(local_file_uri_to_path(location))
        if obstacle_to_writing(path):
            raise InputError(f"{where} in {path}, which you cannot write. Change that, {ANOTHER_EXPERIMENT}.")
    elif location.startswith(SERVED) or not store.uri.startswith("databricks"):
        try:
            repository = get_artifact_repository(location, tracking_uri=store.uri)
            if location.startswith(SERVED):  # Elsewhere, one may be allowed to write and not to list.
                repository.list_artifacts("absent")
        except (MlflowException, ImportError, OSError) as error:
            raise InputError(
                f"{where} at {location}, which is out of reach ({summary_of(error)[:300]}). "
                f"Mend that, {ANOTHER_EXPERIMENT}."
            ) from error

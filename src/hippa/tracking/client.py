"""MLflow's client as hippa itself uses it."""

from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Run

from hippa.utils.environment import environment


class OwnClient(MlflowClient):
    """A call that returns has been stored, and stored once. A job's limits do not apply to it."""

    def create_run(self, *args: Any, **kwargs: Any) -> Run:
        """One request only. If its answer were lost, MLflow's own retry would make a second run."""
        with environment(MLFLOW_HTTP_REQUEST_MAX_RETRIES="0"):
            return super().create_run(*args, **kwargs)

    def log_batch(self, *args: Any, **kwargs: Any) -> Any:
        """Never in the background, where a failure would go unnoticed."""
        return super().log_batch(*args, **kwargs | {"synchronous": True})

"""MLflow's client as a job's own code gets it: that code can add to the job's run, and cannot harm it."""

import os
import threading
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from mlflow.entities import Metric, Param, Run, RunTag
from mlflow.exceptions import MlflowException
from mlflow.tracking._tracking_service.client import TrackingServiceClient
from mlflow.utils.async_logging.run_operations import RunOperations
from mlflow.utils.mlflow_tags import MLFLOW_PARENT_RUN_ID, MLFLOW_RUN_NAME

from hippa.tracking.faults import is_refusal
from hippa.tracking.job_log import JobLog
from hippa.tracking.record import OWN_FILES, OWN_TAGS, PART_OF_TAG, USERS, now
from hippa.tracking.spool import OFFLINE_STORE

# `start_run` asks for a run with this tag when it means the job's own.
RESUMES_TAG = "hippa.resumes"
# The data decide some keys of these groups, so their names are not all known when a job starts.
DERIVED_GROUPS = ("loss.", "problem.")


class JobRun:
    """The job's run, which is opened when its code first needs it.

    Attributes
    ----------
    uri : str
        The store, or else the job's own one.
    children : list of str
        The ids of the runs that its code has made and not ended.
    """

    def __init__(self, log: JobLog) -> None:
        self.log = log
        self.uri = log.store_uri if log.can_reach_store() else log.offline_uri
        self.children: list[str] = []
        self._run: Run | None = None
        self._stand_in: Run | None = None
        self._lock = threading.RLock()

    @property
    def run(self) -> Run:
        """The run in the store, or else one that stands in for it."""
        with self._lock:
            if self._run is None and self.uri == self.log.store_uri:
                with suppress(MlflowException):
                    run_id = self.log.ask_for_run()
                    self._run = TrackingServiceClient(self.uri).get_run(run_id) if run_id else None
            if self._run is None:
                self._run = self._offline_run()
                self.uri = os.environ["MLFLOW_TRACKING_URI"] = self.log.offline_uri
            return self._run

    def is_named(self, run_id: str | None) -> bool:
        """Whether this is the id of the job's run."""
        return self._run is not None and run_id == self._run.info.run_id

    def write(self, call: Callable[[TrackingServiceClient, str], Any]) -> None:
        """Log to the run. Once the store has failed, the rest waits for the job's result."""
        if self._stand_in is None:
            try:
                call(TrackingServiceClient(self.uri), self.run.info.run_id)
                return
            except (MlflowException, OSError) as error:
                if is_refusal(error):
                    raise
        call(TrackingServiceClient(self.log.offline_uri), self._offline_run().info.run_id)

    def warn(self, message: str) -> None:
        """Add to the run's warnings."""
        if message not in self.log.warnings:
            self.log.warnings.append(message)

    def warn_of_unsent(self) -> None:
        """The job's own store may hold more than its result can bring back."""
        store = self.log.folder / OFFLINE_STORE
        for kind, pattern in (("registered models", "models/*/meta.yaml"), ("traces", "*/traces/*")):
            if any(store.glob(pattern)):
                self.warn(f"A job could not reach the store, so its {kind} were not kept.")

    def offline_experiment(self) -> str:
        """The id of the job's experiment in its own store, which is made if need be."""
        client, name = TrackingServiceClient(self.log.offline_uri), self.log.record.experiment
        experiment = client.get_experiment_by_name(name)
        return experiment.experiment_id if experiment else client.create_experiment(name)

    def _offline_run(self) -> Run:
        with self._lock:
            if self._stand_in is None:
                client = TrackingServiceClient(self.log.offline_uri)
                self._stand_in = client.create_run(self.offline_experiment(), run_name=self.log.record.name)
            return self._stand_in


class JobClient(TrackingServiceClient):
    """What is behind every `MlflowClient` for the sweep's store while a job runs."""

    def __init__(self, job: JobRun) -> None:
        super().__init__(job.uri)
        self._job = job

    def create_run(
        self, experiment_id: str, start_time: Any = None, tags: Any = None, run_name: Any = None
    ) -> Run:
        """Any new run is a child of the job's."""
        job_run = self._job.run
        if RESUMES_TAG in (tags or {}):
            return job_run
        if self.tracking_uri != self._job.uri:  # Opening the job's run has just failed.
            self.tracking_uri, experiment_id = self._job.uri, job_run.info.experiment_id
        tags = {MLFLOW_PARENT_RUN_ID: job_run.info.run_id, **(tags or {})}
        run = super().create_run(experiment_id, start_time, tags | child_tags(self._job.log), run_name)
        self._job.children.append(run.info.run_id)
        return run

    def set_terminated(self, run_id: str, status: Any = None, end_time: Any = None) -> None:
        """Only the sweep ends the job's run, once it is whole."""
        if not self._job.is_named(run_id):
            super().set_terminated(run_id, status, end_time)
            with suppress(ValueError):
                self._job.children.remove(run_id)

    def update_run(self, run_id: str, status: Any = None, name: Any = None) -> None:
        """The job's run keeps its status and its name."""
        if not self._job.is_named(run_id):
            super().update_run(run_id, status, name)
        elif name is not None:
            self.set_tag(run_id, MLFLOW_RUN_NAME, name)

    def delete_tag(self, run_id: str, key: str) -> None:
        """The job's run keeps our tags."""
        is_ours = self._job.is_named(run_id) and key in self._own_tags()
        super().delete_tag(run_id, f"{USERS}.{key}" if is_ours else key)

    def log_metric(
        self,
        run_id: str,
        key: str,
        value: Any,
        timestamp: Any = None,
        step: Any = None,
        synchronous: Any = True,
        *more: Any,
        **named: Any,
    ) -> Any:
        """As in `log_batch`."""
        if not self._job.is_named(run_id):
            return super().log_metric(run_id, key, value, timestamp, step, synchronous, *more, **named)
        key, timestamp = self._free_name("metric", key, self._job.log.own_metrics), timestamp or now()
        self._job.write(lambda to, id_: to.log_metric(id_, key, value, timestamp, step, True, *more, **named))
        return None if synchronous else RunOperations([])

    def log_param(self, run_id: str, key: str, value: Any, synchronous: Any = True) -> Any:
        """As in `log_batch`."""
        if not self._job.is_named(run_id):
            return super().log_param(run_id, key, value, synchronous)
        pending = self.log_batch(run_id, params=[Param(key, str(value))], synchronous=synchronous)
        return value if synchronous else pending

    def set_tag(self, run_id: str, key: str, value: Any, synchronous: Any = True) -> Any:
        """As in `log_batch`."""
        return self.log_batch(run_id, tags=[RunTag(key, str(value))], synchronous=synchronous)

    def log_batch(
        self, run_id: str, metrics: Any = (), params: Any = (), tags: Any = (), synchronous: Any = True
    ) -> Any:
        """What has a name of ours gets another. Nothing is left in a queue, where it could be lost."""
        if not self._job.is_named(run_id):
            return super().log_batch(run_id, metrics, params, tags, synchronous)
        log = self._job.log
        metrics = [self._renamed(metric) for metric in metrics]
        derived = [param.key for param in params if str(param.key).startswith(DERIVED_GROUPS)]
        own_params = [*log.own_params, *log.record.params, *derived]
        params = [Param(*item) for item in self._beside("param", params, log.record.params, own_params)]
        tags = [RunTag(*item) for item in self._beside("tag", tags, log.record.tags, self._own_tags())]
        self._job.write(lambda to, id_: to.log_batch(id_, metrics, params, tags))
        return None if synchronous else RunOperations([])

    def log_artifact(self, run_id: str, local_path: Any, artifact_path: Any = None) -> None:
        """A file with the name of one of ours goes into a folder."""
        if not self._job.is_named(run_id):
            return super().log_artifact(run_id, local_path, artifact_path)
        folder = self._free_folder([Path(local_path).name], artifact_path)
        return self._job.write(lambda to, id_: to.log_artifact(id_, local_path, folder))

    def log_artifacts(self, run_id: str, local_dir: Any, artifact_path: Any = None) -> None:
        """As in `log_artifact`."""
        if not self._job.is_named(run_id):
            return super().log_artifacts(run_id, local_dir, artifact_path)
        folder = self._free_folder(os.listdir(local_dir), artifact_path)
        return self._job.write(lambda to, id_: to.log_artifacts(id_, local_dir, folder))

    def search_runs(self, *args: Any, **kwargs: Any) -> Any:
        """Notes the search, since the check before a sweep has no store to search."""
        self._job.log.has_searched = True
        return super().search_runs(*args, **kwargs)

    def get_experiment_by_name(self, name: str) -> Any:
        """As in `search_runs`."""
        self._job.log.has_searched |= name != self._job.log.record.experiment
        return super().get_experiment_by_name(name)

    def _own_tags(self) -> set[str]:
        return {*self._job.log.record.tags, *OWN_TAGS, MLFLOW_RUN_NAME, MLFLOW_PARENT_RUN_ID}

    def _renamed(self, metric: Metric) -> Metric:
        key = self._free_name("metric", metric.key, self._job.log.own_metrics)
        return Metric.from_dictionary(metric.to_dictionary() | {"key": key})

    def _beside(
        self, kind: str, entries: Sequence[Any], ours: Mapping[str, str], taken: Collection[str]
    ) -> list[tuple[str, str]]:
        """Code that logs its whole config repeats ours, which needs no second copy."""
        new = [entry for entry in entries if ours.get(entry.key) != entry.value]
        return [(self._free_name(kind, entry.key, taken), entry.value) for entry in new]

    def _free_name(self, kind: str, key: str, taken: Collection[str]) -> str:
        if key not in taken:
            return key
        self._job.warn(f"hippa logs the {kind} {key} itself, so yours is stored as {USERS}.{key}.")
        return f"{USERS}.{key}"

    def _free_folder(self, names: Collection[str], folder: str | None) -> str | None:
        taken = sorted(OWN_FILES.intersection(names))
        if not taken or folder not in (None, "", "."):
            return folder
        self._job.warn(f"hippa stores {taken[0]} itself, so yours is in the artifacts' folder {USERS}/.")
        return USERS


def child_tags(log: JobLog) -> dict[str, str]:
    """By these the sweep finds the runs that a job has made, and reports leave them out."""
    return {PART_OF_TAG: log.record.token}

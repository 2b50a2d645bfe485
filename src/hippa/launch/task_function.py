"""Hydra's task function: what a launcher calls for each job, in whichever process it chooses."""

import tempfile
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from hippa.errors import is_disk_full
from hippa.experiment.config import JobConfig, job_config
from hippa.experiment.identity import record_for
from hippa.launch.nested_workers import own_joblib_workers
from hippa.launch.preflight import Checked
from hippa.tracking.job_log import JobLog
from hippa.tracking.record import Record
from hippa.tracking.setting import DATA_DIGEST
from hippa.tracking.spool import SweepFolder
from hippa.utils.trees import flatten


class DiskFull(BaseException):
    """Ends the sweep. Hydra would take an `Exception` for the failure of one job."""


class JobFailed(Exception):
    """Tells Hydra of a failure that the job's run already records."""


@dataclass(frozen=True)
class Returned:
    """What a job returns where it cannot leave its result in the spool."""

    token: str
    result: bytes
    outputs: bytes | None = None  # Its output directory, if that was not the sweep's either.


@dataclass(frozen=True, kw_only=True)
class TaskFunction:
    """All that a job needs to know of its sweep. It is pickled for workers and nodes."""

    folder: SweepFolder  # Where the job leaves its result.
    store_uri: str
    host: str  # The machine on which the sweep runs.
    tags: Mapping[str, str]  # Those that all the sweep's runs share.
    swept: frozenset[str]  # `job_config` explains this and the next.
    saved_choices: Mapping[str, str]
    default_threads: int | None  # For `threads=null`. None leaves torch's own count.
    checked: Mapping[int, Checked]  # By job number. A job that is not in it has finished before.

    def __call__(self, composed: DictConfig) -> Any:
        """Run the job, leave its result in the spool, and return its `optimized_metric`.

        Where the spool is out of reach, it returns the result itself, as `Returned`.
        """
        hydra = cast(DictConfig, HydraConfig.get())
        number = OmegaConf.select(hydra, "job.num", default=0)  # A single run has none.
        if number not in self.checked:
            return None
        config = job_config(composed, self.swept, self.saved_choices)
        if self.store_uri and self.folder.is_in_reach:
            # A cluster may start a task again, after some of its jobs have ended.
            return None if self.folder.has_ended(self.token(number)) else self._run(number, config)
        with tempfile.TemporaryDirectory(prefix="hippa-job-") as scratch:
            task = replace(self.without_sweep(), folder=SweepFolder(Path(scratch, self.folder.path.name)))
            with suppress(JobFailed):
                task._run(number, config)
            return Returned(task.token(number), task.folder.parcel(task.token(number)))

    def without_sweep(self) -> "TaskFunction":
        """A copy that uses neither the spool nor the store, whose address may hold a password."""
        return replace(self, store_uri="")

    def _run(self, number: int, config: JobConfig) -> Any:
        from hippa.experiment.job import run_job  # Only here: a parallel sweep's own process needs no torch.

        record = self.record(number, config)
        log = JobLog(
            record=record,
            folder=self.folder.running(record.token),
            store_uri=self.store_uri,
            sweep_host=self.host,
            own_params={*dict(flatten(config.stored_values)), DATA_DIGEST},
            own_metrics=self.checked[number].recorded,
        )
        try:
            with own_joblib_workers():
                record = run_job(config, log, folder=self.folder, default_threads=self.default_threads)
        except OSError as error:
            if is_disk_full(error):
                raise DiskFull from error
            raise
        if record.status != "FINISHED":
            raise JobFailed(record.error)
        return optimized_value(config, record)

    def token(self, number: int) -> str:
        """The name of this attempt at the job, in the spool and in its run's tags."""
        return f"{self.folder.path.name}-{number}"

    def record(self, number: int, config: JobConfig) -> Record:
        """The job's run, as it is known before the job starts."""
        checked = self.checked[number]
        tags = {**self.tags, **checked.tags, "code_digest": checked.code_digest}
        return record_for(config, self.token(number), data_digest=checked.data_digest, tags=tags)

    def for_job(self, number: int) -> "TaskFunction":
        """A copy that is small to send."""
        return replace(self, checked={number: self.checked[number]})


def optimized_value(config: JobConfig, record: Record) -> float | list[float] | None:
    """The final value of the metric, or metrics, that a sweeper is to optimize. None if one is missing."""
    names, final = config.bookkeeping.optimized_metric, record.curve[-1]
    if isinstance(names, list):
        return [final[name] for name in names] if set(names) <= set(final) else None
    return final.get(names)

"""Hydra's task function: what a launcher calls for each job, in whichever process it chooses."""

import errno
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from hippa.experiment.identity import record_for
from hippa.experiment.preflight import Checked
from hippa.experiment.settings import JobConfig, job_config
from hippa.tracking.record import Record
from hippa.tracking.spool import SweepFolder

DISK_FULL = (errno.ENOSPC, errno.EDQUOT)
DEFAULT_METRIC = "rel_error"


class DiskFull(BaseException):
    """Ends the sweep. Hydra would take an `Exception` for the failure of one job."""


class JobFailed(Exception):
    """Tells Hydra of a failure that the job's run already records."""


@dataclass(frozen=True)
class TaskFunction:
    """All that a job needs to know of its sweep. It is pickled for workers and nodes.

    Attributes
    ----------
    folder
        Where the job leaves its result.
    store_uri, host
        The store, and the machine on which the sweep runs.
    tags
        Those that all the sweep's runs share.
    swept, saved_choices
        See `job_config`.
    default_threads
        For `threads=null`. None leaves torch's own count.
    checked
        What the check found, by job number. A job that is not in it has finished before.
    """

    folder: SweepFolder
    store_uri: str
    host: str
    tags: Mapping[str, str]
    swept: frozenset[str]
    saved_choices: Mapping[str, str]
    default_threads: int | None
    checked: Mapping[int, Checked]

    def __call__(self, composed: DictConfig) -> Any:
        """Run the job, leave its result in the spool, and return its `optimized_metric`."""
        number = OmegaConf.select(
            cast(DictConfig, HydraConfig.get()), "job.num", default=0
        )  # A single run has none.
        if number not in self.checked:
            return None
        from hippa.experiment.job import run_job  # Only here: a parallel sweep's own process needs no torch.

        config = job_config(composed, self.swept, self.saved_choices)
        try:
            record = run_job(config, self.record(number, config), self)
        except OSError as error:
            if error.errno in DISK_FULL:
                raise DiskFull from error
            raise
        if record.status != "FINISHED":  # It diverged.
            raise JobFailed(record.error)
        return optimized_value(config, record)

    def token(self, number: int) -> str:
        """The name of this attempt at the job, in the spool and in its run's tags."""
        return f"{self.folder.path.name}-{number}"

    def record(self, number: int, config: JobConfig) -> Record:
        """The job's run, as it is known before the job starts."""
        checked = self.checked[number]
        tags = {**self.tags, "code_digest": checked.code_digest}
        return record_for(config, self.token(number), checked.data_digest, tags)

    def for_job(self, number: int) -> "TaskFunction":
        """A copy that is small to send."""
        return replace(self, checked={number: self.checked[number]})


def optimized_value(config: JobConfig, record: Record) -> float | list[float] | None:
    """The final value of the metric, or metrics, that a sweeper is to optimize. None if one is missing."""
    names, final = config.values.get("optimized_metric", DEFAULT_METRIC), record.curve[-1]
    if isinstance(names, list):
        return [final[name] for name in names] if set(names) <= set(final) else None
    return final.get(names)

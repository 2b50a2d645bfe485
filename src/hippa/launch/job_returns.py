"""What a sweeper is told of each job. Whether it tunes shows only in what it does with that."""

import math
from typing import Any, NoReturn

from hydra.core.utils import JobReturn, JobStatus
from hydra.utils import get_class

from hippa.errors import InputError
from hippa.launch.hydra_errors import Refused
from hippa.launch.hydra_jobs import ComposedJob
from hippa.launch.task_function import JobFailed, optimized_value
from hippa.tracking.record import Record
from hippa.utils.passwords import word_without_password


class NoValue(JobFailed):
    """Tells a tuner of a job that finished with NaN for its metric."""


class _MissingMetric:
    """The value of a job that lacks `optimized_metric`. A grid never uses it, and a tuner is told."""

    def __init__(self, message: str) -> None:
        self._message = message

    def __repr__(self) -> str:
        return self._message

    def _refuse(self, *_: Any) -> NoReturn:
        raise Refused from InputError(self._message)

    __float__ = __iter__ = __neg__ = __lt__ = __gt__ = __le__ = __ge__ = _refuse


def is_basic_sweeper(target: str) -> bool:
    """Whether the sweeper is Hydra's own grid, or is derived from it."""
    return any(base.__name__ == "BasicSweeper" for base in get_class(target).__mro__)


def job_return(job: ComposedJob, record: Record, *, hides_failure: bool) -> JobReturn:
    """Hydra's grid would stop at a failure, so that may be hidden. Other sweepers have their own rules."""
    returned = JobReturn(list(map(word_without_password, job.overrides)), status=JobStatus.COMPLETED)
    value = _value_of(job, record)
    if not isinstance(value, JobFailed):
        returned.return_value = value
    elif not hides_failure:
        returned.status, returned.return_value = JobStatus.FAILED, value
    return returned


def _value_of(job: ComposedJob, record: Record) -> Any:
    if record.status != "FINISHED":
        return JobFailed(record.error)
    metric, value = job.config.bookkeeping.optimized_metric, optimized_value(job.config, record)
    if value is None:
        return _MissingMetric(
            f"The sweeper needs optimized_metric={metric}, which this job lacks. "
            f"Choose from {', '.join(sorted(record.curve[-1]))}."
        )
    if any(map(math.isnan, value if isinstance(value, list) else [value])):
        return NoValue(f"optimized_metric={metric} ended as NaN in {record.name}.")
    return value

"""Where `mlflow.log_metric` and its kin go, when a user's part calls them.

This module does not import MLflow, and neither does a job that has only our own parts.
"""

import sys
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

from hippa.tracking.job_log import JobLog
from hippa.tracking.record import Record


def logging_to(log: JobLog, *, is_import: bool = False) -> AbstractContextManager[None]:
    """Make the job's run the active one, and afterwards undo what the block set in MLflow.

    With `is_import`, autologging and a chosen store stay, since a module is imported only once.
    """
    from hippa.tracking.fluent import within_job

    return within_job(log, keeps_settings=is_import)


@contextmanager
def logging_nowhere(store_uri: str, *, is_import: bool = False) -> Iterator[JobLog]:
    """For code that runs before there is any run."""
    with tempfile.TemporaryDirectory() as folder:
        record = Record("check", "check", name="check", params={}, tags={})
        log = JobLog(record=record, folder=Path(folder), store_uri=store_uri)
        with logging_to(log, is_import=is_import):
            yield log


def without_autologging() -> AbstractContextManager[None]:
    """For a job with none of a user's parts, in a process where another job's module turned it on."""
    autologging = sys.modules.get("mlflow.utils.autologging_utils")
    return getattr(autologging, "disable_autologging", nullcontext)()

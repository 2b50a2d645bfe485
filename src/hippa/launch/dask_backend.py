"""joblib's Dask backend, with three changes that a sweep needs."""

import pickle
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from distributed import KilledWorker
from joblib._dask import DaskDistributedBackend

from hippa.errors import InputError, summary_of
from hippa.launch.guard import KILL, ProcessDied


class Backend(DaskDistributedBackend):
    """For batches of one call of `dask_worker.work`."""

    def effective_n_jobs(self, n_jobs: int) -> int:
        """At least two. For a cluster of one thread, joblib would run the calls in our own process."""
        return max(2, sum(self.client.nthreads().values()))

    def submit(self, func: Any, callback: Callable[[Any], None]) -> Future[Any]:
        """joblib would wait for ever for a task that Dask has given up."""
        ((_, (index, *_), _),) = func.items

        def report_failure(done: Future[Any]) -> None:
            if isinstance(error := done.exception(), KilledWorker):
                death = ProcessDied("Each Dask worker that ran it died.", log=str(error), signal_number=KILL)
                callback([(index, pickle.dumps(death))])
            elif error is not None:
                callback(error)

        future = super().submit(func, callback)
        future.add_done_callback(report_failure)
        return future

    def retrieve_result_callback(self, out: Any) -> Any:
        """joblib would take a task that was cancelled, as when the scheduler dies, for a result."""
        if isinstance(out, BaseException):
            cause = summary_of(out).splitlines()[0][:300].rstrip(".")
            raise InputError(
                f"The Dask cluster gave up the sweep ({cause}). Finished runs are kept. "
                "Check its scheduler, and run the command again with resume=true."
            )
        return super().retrieve_result_callback(out)

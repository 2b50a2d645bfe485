"""Running jobs on this machine. joblib's own pool would abort a sweep when one worker dies."""

import faulthandler
import multiprocessing
import os
import platform
import signal
import threading
from collections import deque
from collections.abc import Generator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from threadpoolctl import threadpool_limits

from hippa.signals import ENDINGS

if TYPE_CHECKING:  # Loads torch, which the fork server should be loading at the same time.
    from hippa.experiment.job import Job

_FORKS = "forkserver" in multiprocessing.get_all_start_methods()
_CONTEXT: Any = multiprocessing.get_context("forkserver" if _FORKS else "spawn")


class Event(NamedTuple):
    """A job began, or it is `done` and its record is in the folder."""

    job: "Job"
    done: bool


def warm_up() -> None:
    """Start the process that workers are forked from, so that each begins with torch loaded."""
    if _FORKS:
        from multiprocessing.forkserver import ensure_running

        _CONTEXT.set_forkserver_preload(["hippa.experiment.job", "torch._dynamo"])
        # It inherits this, and so stays silent if Ctrl-C comes while it imports.
        previous = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            ensure_running()
        finally:
            signal.signal(signal.SIGINT, previous)


def run_here(jobs: Sequence["Job"], folder: Path) -> Generator[Event, None, None]:
    """In this very process, where a debugger can follow."""
    from hippa.experiment.job import run_job

    for job in jobs:
        yield Event(job, done=False)
        run_job(job, folder)
        yield Event(job, done=True)


@dataclass
class _Worker:
    process: Any
    connection: Connection
    job: Any = None


def run_in_workers(jobs: Sequence["Job"], folder: Path, workers: int) -> Generator[Event, None, None]:
    """Closing the iterator kills the workers."""
    from hippa.experiment.job import leave_failure

    queue, busy = deque(jobs), list[_Worker]()

    def give(worker: _Worker) -> Event:
        worker.job = queue.popleft()
        with suppress(OSError):  # If it has just died, the wait below will say so.
            worker.connection.send(worker.job)
        return Event(worker.job, done=False)

    try:
        while queue or busy:
            while queue and len(busy) < workers:
                busy.append(_start(folder))
                yield give(busy[-1])
            ready = wait([worker.connection for worker in busy])
            for worker in [worker for worker in busy if worker.connection in ready]:
                job, alive = worker.job, True
                try:
                    if (fatal := worker.connection.recv()) is not None:
                        raise fatal
                except (EOFError, ConnectionError):
                    alive = False
                    leave_failure(job, folder, "FAILED", *_post_mortem(worker, folder))
                if alive and queue:
                    yield give(worker)  # First, so that it works while its last result is sent.
                else:
                    busy.remove(worker)
                    _end(worker)
                yield Event(job, done=True)
    finally:
        for worker in busy:
            _end(worker)


def _start(folder: Path) -> _Worker:
    ours, theirs = _CONTEXT.Pipe()
    process = _CONTEXT.Process(target=_work, args=(theirs, folder))
    process.start()
    theirs.close()
    return _Worker(process, ours)


def _end(worker: _Worker) -> None:
    worker.process.kill()
    worker.process.join()
    worker.connection.close()


def _crash_log(folder: Path, pid: int) -> Path:
    return folder / f"worker-{platform.node()}-{pid}.log"


def _post_mortem(worker: _Worker, folder: Path) -> tuple[str, str]:
    worker.process.join(5)
    code, log = worker.process.exitcode or 0, _crash_log(folder, worker.process.pid)
    how = f"was killed by signal {-code}" if code < 0 else f"exited with code {code}"
    hint = " If memory ran out, lower hydra.launcher.n_jobs." if code == -9 else ""
    return f"Its worker {how}.{hint}", log.read_text() if log.exists() else ""


def _work(connection: Connection, folder: Path) -> None:
    from hippa.experiment.job import run_job

    threadpool_limits(1, "blas")  # NumPy only makes the data, and its idle threads would spin on every core.
    # A terminal sends these to the whole group. The sweep decides what becomes of its workers.
    for number in ENDINGS:
        signal.signal(number, signal.SIG_DFL if number == signal.SIGTERM else signal.SIG_IGN)
    threading.Thread(target=_die_with_parent, daemon=True).start()
    with _crash_log(folder, os.getpid()).open("w") as log, suppress(EOFError, ConnectionError):
        faulthandler.enable(log)
        while True:
            job = connection.recv()
            try:
                run_job(job, folder)
                connection.send(None)
            except OSError as fatal:
                connection.send(fatal)


def _die_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)

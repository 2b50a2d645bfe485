"""A child process that runs a joblib worker's jobs, so that a crash costs one job.

When a worker itself dies, joblib kills all the others, and cannot tell whose job was to blame.
"""

import faulthandler
import gc
import multiprocessing
import os
import pickle
import signal
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

import cloudpickle
import psutil
from joblib.externals.loky.backend import get_context
from threadpoolctl import threadpool_limits

from hippa.utils.signals import ENDINGS, ignored_by_children

PARENT_POLL_SECONDS = 0.2  # How long a job may outlive a sweep that was killed.
EXIT_SECONDS = 5  # How long a process that has closed its pipe is given to end.
# Composing a config makes many small objects. Python's default would search them a hundred times a job.
GC_THRESHOLD = 20_000


class ProcessDied(Exception):
    """The process ended in the middle of a call. Its arguments are a summary and the crash log."""

    def __str__(self) -> str:
        return str(self.args[0])


class _Guard:
    def __init__(self) -> None:
        context = get_context("loky")
        self.connection, theirs = context.Pipe()
        handle, self._log = tempfile.mkstemp(prefix="hippa-crash-")
        self._log_file = os.fdopen(handle, encoding="utf-8", errors="replace")
        self.process = context.Process(target=_serve, args=(theirs, self._log, os.getpid()), daemon=True)
        with ignored_by_children():
            self.process.start()
        theirs.close()

    def post_mortem(self) -> ProcessDied:
        self.process.join(EXIT_SECONDS)
        code = self.process.exitcode or 0
        how = f"was killed by signal {-code}" if code < 0 else f"exited with code {code}"
        hint = " If memory ran out, lower hydra.launcher.n_jobs." if code == -9 else ""
        return ProcessDied(f"Its worker {how}.{hint}", self._log_file.read())

    def close(self) -> None:
        with suppress(psutil.NoSuchProcess):
            if self.process.is_alive():
                psutil.Process(self.process.pid).kill()
        self.process.join()
        self.connection.close()
        self._log_file.close()
        with suppress(OSError):  # Windows could not delete it while it was open.
            os.unlink(self._log)


_guard: _Guard | None = None


def pack(function: Callable[[Any], Any], item: Any) -> bytes:
    """A call as bytes, which the worker passes on without importing what they name."""
    return cloudpickle.dumps((function, item))


def call_numbered(index: int, call: bytes, sweep_pid: int) -> tuple[int, bytes]:
    """What joblib runs in its workers, or with n_jobs=1 in the sweep's own process."""
    if _guard is None and os.getpid() != sweep_pid:
        _serve_the_sweep(sweep_pid)
    return index, call_guarded(call)


def call_guarded(call: bytes) -> bytes:
    """Make a packed call in this process's child, and return its pickled result, error or `ProcessDied`."""
    global _guard
    _guard = _guard or _Guard()
    try:
        _guard.connection.send_bytes(call)
        return _guard.connection.recv_bytes()
    except (EOFError, ConnectionError):
        death = _guard.post_mortem()
        close_guard()
        return pickle.dumps(death)


def close_guard() -> None:
    """End this process's child, even in the middle of a call."""
    global _guard
    if _guard is not None:
        _guard.close()
        _guard = None


def _serve_the_sweep(parent: int) -> None:
    """Leave signals to the sweep, and end with it even if it is killed outright."""
    for number in ENDINGS:
        signal.signal(number, signal.SIG_DFL if number == signal.SIGTERM else signal.SIG_IGN)
    multiprocessing.current_process().daemon = False  # A daemon may have no children, such as a DataLoader's.

    def watch() -> None:
        # On Windows, `os.getppid` goes on naming a parent that has died.
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(PARENT_POLL_SECONDS)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _serve(connection: Connection, log: str, parent: int) -> None:
    _serve_the_sweep(parent)
    with open(log, "w", encoding="utf-8") as crash_log, suppress(EOFError, ConnectionError):
        faulthandler.enable(crash_log)
        with suppress(OSError):
            os.unlink(log)  # Both sides have it open, and a kill would leave it behind.
        gc.disable()  # Collecting while torch loads would take a fifth of that time, and free nothing.
        import hippa.experiment.job  # noqa: F401

        gc.freeze()
        gc.set_threshold(GC_THRESHOLD)
        gc.enable()
        threadpool_limits(1, "blas")  # NumPy only makes the data, and its idle threads would spin.
        while True:
            call = connection.recv_bytes()
            try:
                function, item = pickle.loads(call)
                result = function(item)
            except BaseException as error:
                result = error
            connection.send_bytes(cloudpickle.dumps(result))

"""A child process that runs a worker's jobs, so that a crash costs one job.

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
KILL = 9  # The signal, for which Windows has no name.


class ProcessDied(Exception):
    """The process ended in the middle of a call.

    `signal_number` is that of the signal that ended it, if one did.
    """

    def __init__(self, summary: str, *, log: str = "", signal_number: int | None = None) -> None:
        super().__init__(summary)
        self.log, self.signal_number = log, signal_number


class Guard:
    """Makes calls in a child process, and starts a new one after a crash.

    `setup` is a packed call that each new child makes first.
    """

    def __init__(self, setup: bytes | None = None) -> None:
        self._setup = setup
        self._child: _Child | None = None

    @property
    def is_started(self) -> bool:
        """Whether it has a child."""
        return self._child is not None

    def call(self, call: bytes) -> bytes:
        """Make a packed call, and return its pickled result, error or `ProcessDied`."""
        is_new = self._child is None
        child = self._child = self._child or _Child()
        try:
            if is_new and self._setup is not None:
                child.call(self._setup)
            return child.call(call)
        except (EOFError, ConnectionError):
            death = child.post_mortem()
            self.close()
            return pickle.dumps(death)

    def kill(self) -> None:
        """End the child, even while another thread waits for a call."""
        if (child := self._child) is not None:
            child.kill()

    def close(self) -> None:
        """End the child, and release what it held."""
        child, self._child = self._child, None
        if child is not None:
            child.close()


class _Child:
    def __init__(self) -> None:
        context = get_context("loky")
        self._connection, theirs = context.Pipe()
        handle, self._log = tempfile.mkstemp(prefix="hippa-crash-")
        self._log_file = os.fdopen(handle, encoding="utf-8", errors="replace")
        self._process = context.Process(target=_serve, args=(theirs, self._log, os.getpid()), daemon=True)
        multiprocessing.current_process().daemon = False  # A daemon may have no children.
        with ignored_by_children():
            self._process.start()
        theirs.close()

    def call(self, call: bytes) -> bytes:
        self._connection.send_bytes(call)
        # Processes that a job has forked keep the pipe open after a crash.
        while not self._connection.poll(PARENT_POLL_SECONDS):
            if not (self._process.is_alive() or self._connection.poll()):
                raise EOFError
        return self._connection.recv_bytes()

    def post_mortem(self) -> ProcessDied:
        self._process.join(EXIT_SECONDS)
        code = self._process.exitcode or 0
        how = f"was killed by signal {-code}" if code < 0 else f"exited with code {code}"
        hint = " If memory ran out, run fewer jobs at once (hydra.launcher.n_jobs)." if code == -KILL else ""
        return ProcessDied(
            f"Its worker {how}.{hint}", log=self._log_file.read(), signal_number=-code if code < 0 else None
        )

    def kill(self) -> None:
        with suppress(psutil.NoSuchProcess):
            if self._process.is_alive():
                _kill_tree(psutil.Process(self._process.pid))

    def close(self) -> None:
        self.kill()
        self._process.join()
        self._connection.close()
        self._log_file.close()
        with suppress(OSError):  # Windows could not delete it while it was open.
            os.unlink(self._log)


joblib_guard = Guard()  # That of this process, as one of joblib's workers.


def pack(function: Callable[[Any], Any], item: Any) -> bytes:
    """A call as bytes, which the worker passes on without importing what they name."""
    return cloudpickle.dumps((function, item))


def call_numbered(index: int, call: bytes, sweep_pid: int) -> tuple[int, bytes]:
    """What joblib runs in its workers, or with n_jobs=1 in the sweep's own process."""
    if not joblib_guard.is_started and os.getpid() != sweep_pid:
        _serve_the_sweep(sweep_pid)
    return index, joblib_guard.call(call)


def _kill_tree(process: psutil.Process) -> None:
    """With the processes that it has started, such as a DataLoader's."""
    for member in [*process.children(recursive=True), process]:
        with suppress(psutil.NoSuchProcess):
            member.kill()


def _serve_the_sweep(parent: int) -> None:
    """Leave signals to the sweep, and end with it even if it is killed outright."""
    for number in ENDINGS:
        signal.signal(number, signal.SIG_DFL if number == signal.SIGTERM else signal.SIG_IGN)

    def watch() -> None:
        # On Windows, `os.getppid` goes on naming a parent that has died.
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(PARENT_POLL_SECONDS)
        _kill_tree(psutil.Process())

    threading.Thread(target=watch, daemon=True).start()


def _serve(connection: Connection, log: str, parent: int) -> None:
    _serve_the_sweep(parent)
    # A job starts processes, such as a DataLoader's, as any script does.
    multiprocessing.current_process().daemon = False
    multiprocessing.set_start_method(None, force=True)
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

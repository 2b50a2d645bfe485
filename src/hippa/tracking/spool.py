"""The folder in which jobs leave their results. This module does not import MLflow.

A sweep has one folder in the spool, and holds a lock on it while it lives::

    TOKEN/run.json, TOKEN/artifacts/   a job's result, which appears whole
    running/TOKEN/                     a job at work: its run as known so far, and its curve
    sent/TOKEN                         a mark that stays when the result has been sent and deleted

Jobs only write files there, and the sweep's own process sends them to the store.
"""

import hashlib
import json
import os
import re
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from filelock import FileLock, Timeout

from hippa.errors import InputError, warn
from hippa.tracking.address import Address
from hippa.tracking.record import ARTIFACTS, CONFIG_FILE, FILE_NAME, SOURCE_FOLDER, Record
from hippa.tracking.slurm_queue import queued
from hippa.utils.atomic import atomic_path, write_files
from hippa.utils.parcel import packed, unpack
from hippa.utils.passwords import without_password
from hippa.utils.paths import state_folder

# In a sweep's folder.
LOCK = "sweep.lock"
SLURM_JOBS = "slurm-jobs.txt"
RUNNING = "running"
SENT = "sent"
# In a running job's folder.
CURVE = "curve.jsonl"
OFFLINE_STORE = "offline-store"
RUN_WANTED = "run-wanted"
RUN_ID = "run-id.txt"


@dataclass(frozen=True)
class SweepFolder:
    """One sweep's part of the spool."""

    path: Path

    @property
    def is_in_reach(self) -> bool:
        """Whether this process can leave a result here. A worker on another disk cannot."""
        return os.access(self.path, os.W_OK)

    def has_ended(self, token: str) -> bool:
        """Whether the job has left a result, which may have been sent since."""
        return (self.path / token).exists() or (self.path / SENT / token).exists()

    def remove_sent(self, token: str) -> None:
        """Delete a result that is in the store."""
        (self.path / SENT).mkdir(exist_ok=True)
        (self.path / SENT / token).touch()
        (self.path / token / FILE_NAME).unlink()
        shutil.rmtree(self.path / token)

    def parcel(self, token: str) -> bytes:
        """The job's result, for `receive` on another machine."""
        return packed(self.path / token)

    def receive(self, token: str, parcel: bytes) -> None:
        """Publish a result that came back with its job."""
        if not self.has_ended(token):
            with atomic_path(self.path / token) as scratch:
                unpack(parcel, scratch)

    def running(self, token: str) -> Path:
        """Where a job keeps its files while it works."""
        return self.path / RUNNING / token

    def running_tokens(self) -> list[str]:
        """The jobs that have started and not ended."""
        tokens = (path.parent.name for path in self.path.glob(f"{RUNNING}/*/{FILE_NAME}"))
        return sorted(token for token in tokens if not self.has_ended(token))

    def result_tokens(self) -> list[str]:
        """The jobs whose results have not been sent."""
        return sorted(path.parent.name for path in self.path.glob(f"*/{FILE_NAME}"))

    def start(self, record: Record, config: str) -> None:
        """Announce that a job has started. `config` is its config.yaml, in case it leaves no result."""
        shutil.rmtree(self.running(record.token), ignore_errors=True)  # Slurm may start a job again.
        with atomic_path(self.running(record.token)) as scratch:
            record.write(scratch)
            (scratch / ARTIFACTS / CONFIG_FILE).write_text(config, encoding="utf-8")

    def keep_sources(self, token: str, sources: dict[str, bytes]) -> None:
        """Give a running job's result these files, by their relative paths, however the job ends."""
        if sources:
            write_files(self.running(token) / SOURCE_FOLDER, sources)

    def append(self, token: str, row: dict[str, float]) -> None:
        """Add a row to a running job's curve."""
        with (self.running(token) / CURVE).open("a", encoding="utf-8") as file:
            file.write(json.dumps(row) + "\n")

    def progress(self, token: str) -> Record | None:
        """A running job's record with its curve so far, or None if it has just ended."""
        try:
            record, curve = Record.read(self.running(token)), self.running(token) / CURVE
            # The last piece is empty, or a line that is still being written.
            lines = curve.read_text(encoding="utf-8").split("\n")[:-1] if curve.exists() else []
        except FileNotFoundError:
            return None
        return replace(record, curve=[json.loads(line) for line in lines])

    @contextmanager
    def result(self, token: str) -> Iterator[Path]:
        """Yield a folder for the job's result, and publish it if the block succeeds."""
        with atomic_path(self.path / token) as scratch:
            (scratch / ARTIFACTS).mkdir(parents=True)
            yield scratch
            if (offline := self.running(token) / OFFLINE_STORE).is_dir():
                offline.rename(scratch / OFFLINE_STORE)
            if (sources := self.running(token) / SOURCE_FOLDER).is_dir():
                shutil.copytree(sources, scratch / ARTIFACTS / SOURCE_FOLDER)
        shutil.rmtree(self.running(token), ignore_errors=True)

    def fail(self, record: Record, status: str, summary: str, details: str = "") -> None:
        """Leave a result with this status and what there is of the curve, unless the job left its own."""
        if not self.has_ended(record.token):
            record = self.progress(record.token) or record
            with self.result(record.token) as folder:
                record.closed(status, without_password(summary)).write(folder)
                with suppress(FileNotFoundError):
                    shutil.copy(self.running(record.token) / ARTIFACTS / CONFIG_FILE, folder / ARTIFACTS)
                (folder / ARTIFACTS / "traceback.txt").write_text(
                    without_password(f"{summary}\n\n{details}"), encoding="utf-8"
                )

    def fail_running(self, status: str, summary: str) -> None:
        """Close every job that has started, once the processes that ran them are gone."""
        for token in self.running_tokens():
            if record := self.progress(token):
                self.fail(record, status, summary)


class Spool:
    """The folders of all sweeps on one store.

    Parameters
    ----------
    address : Address
        The store.
    root : str, optional
        The setting `tracking.spool`. By default it is beside a SQLite store, or else in the user's state.
    """

    def __init__(self, address: Address, root: str | None = None) -> None:
        if root is None and address.database is not None:
            self.path = address.database.with_name(f"{address.database.name}.pending")
        else:
            base = state_folder() if root is None else Path(str(root)).expanduser().resolve()
            if base.is_file():
                raise InputError(f"{base} is a file. Set tracking.spool to a folder.")
            # Results may wait there from an earlier release, so the folder's name must not change.
            store = re.sub(r"(?<=://)[^/\s]*@", "", address.uri).rstrip("/")
            self.path = base / hashlib.sha256(store.encode()).hexdigest()[:12]

    @contextmanager
    def new_sweep(self) -> Iterator[SweepFolder]:
        """A locked folder. If anything in it is left to send, it stays for the next sweep."""
        folder = SweepFolder(self.path / f"{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:6]}")
        lock = FileLock(folder.path / LOCK)
        with FileLock(self.path / LOCK):
            lock.acquire()
        try:
            yield folder
        finally:
            with FileLock(self.path / LOCK):
                if not (folder.result_tokens() or folder.running_tokens()):
                    shutil.rmtree(folder.path, ignore_errors=True)
                lock.release()

    def dead_sweeps(self) -> Iterator[SweepFolder]:
        """The folders whose lock is free, each locked in its turn. Their sweeps have died."""
        for path in sorted(path for path in self.path.iterdir() if path.is_dir()):
            lock = FileLock(path / LOCK, timeout=0)
            # A sweep makes, locks and removes its folder under the spool's lock.
            with FileLock(self.path / LOCK), suppress(Timeout):
                if path.is_dir():
                    lock.acquire()
            try:
                if lock.is_locked and not _still_on_slurm(path):
                    yield SweepFolder(path)
            finally:
                lock.release()


def _still_on_slurm(folder: Path) -> bool:
    """Jobs outlive a sweep that was killed outright, and go on writing to its folder."""
    if not (folder / SLURM_JOBS).exists():
        return False
    if (tasks := queued()) is None:
        return True
    arrays = (folder / SLURM_JOBS).read_text(encoding="utf-8").split()
    alive = {task.partition("_")[0] for task in tasks}.intersection(arrays)
    if alive:
        warn(f"Slurm job {min(alive)} of an earlier sweep is still at work.")
    return bool(alive)

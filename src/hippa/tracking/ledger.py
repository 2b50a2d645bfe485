"""A sweep's runs on their way to the store.

Jobs never touch the store. Each leaves a record in the sweep's folder, and the sweep's own process sends
it and then deletes it. That process holds a lock on the folder, so a folder whose lock is free belongs
to a sweep that has died, and a later sweep can finish its sending.
"""

import hashlib
import shutil
import subprocess
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import TracebackType
from typing import Self

from filelock import FileLock, Timeout
from mlflow.entities import Param
from mlflow.exceptions import MlflowException

from hippa.errors import InputError
from hippa.paths import state_folder
from hippa.tracking.reader import search_all
from hippa.tracking.record import ARTIFACTS, FILE_NAME, Record
from hippa.tracking.run import close_run, find_run, open_run
from hippa.tracking.store import Store

LOCK, SLURM_JOBS = "sweep.lock", "slurm-jobs.txt"
# After a failure the store is left alone for this long, so that each job does not wait for it.
RETRY_SECONDS = 30


class Ledger:
    def __init__(self, store: Store, spool: str | None = None) -> None:
        self.store = store
        self.sweep = f"{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:6]}"
        if spool is None and store.database is not None:
            self._spool = store.database.with_name(f"{store.database.name}.pending")
        else:
            root = state_folder() if spool is None else Path(str(spool)).expanduser().resolve()
            if root.is_file():
                raise InputError(f"{root} is a file. Set tracking.spool to a folder.")
            self._spool = root / hashlib.sha256(store.shown.rstrip("/").encode()).hexdigest()[:12]
        self.folder = self._spool / self.sweep
        self.trouble = ""
        self.experiment_id = cache(store.open_experiment)
        self._lock = FileLock(self.folder / LOCK)
        self._run_ids: dict[str, str | None] = {}
        self._waiting: dict[str, None] = {}
        self._retry_at = 0.0

    def __enter__(self) -> Self:
        with self.store.explained(), FileLock(self._spool / LOCK):
            self._lock.acquire()
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        """A folder with anything left to settle stays, for the next sweep."""
        with FileLock(self._spool / LOCK):
            if not (self._run_ids or _records_in(self.folder)):
                shutil.rmtree(self.folder, ignore_errors=True)
            self._lock.release()

    @property
    def unsent(self) -> int:
        return len(self._waiting)

    def on_disk(self) -> list[str]:
        return [path.name for path in _records_in(self.folder)]

    def open(self, record: Record) -> None:
        """Show the run as RUNNING, if the store answers."""
        if time.monotonic() >= self._retry_at:
            with self._tolerated():
                self._run_ids[record.token] = None  # The store may make it though its answer is lost.
                client = self.store.client()
                run_id = open_run(client, self.experiment_id(record.experiment), record)
                self._run_ids[record.token] = run_id
                client.log_batch(run_id, params=[Param(*item) for item in record.params.items()])

    def send(self, *tokens: str, now: bool = False) -> None:
        """Send these records and any that wait. `now`: even if the store failed a moment ago."""
        self._waiting |= dict.fromkeys(tokens)
        if now or time.monotonic() >= self._retry_at:
            with self._tolerated():
                for token in list(self._waiting):
                    self._send(self.folder / token, may_exist=token in self._run_ids)
                    del self._waiting[token]

    def recover(self) -> None:
        """Send what dead sweeps left, and close their runs. A live sweep is never touched."""
        for folder in self._dead_sweeps():
            try:
                with self.store.explained():
                    records = _records_in(folder)
                    for record in records:
                        self._send(record, may_exist=True)
                    running = f"tags.sweep = '{folder.name}' and attributes.status = 'RUNNING'"
                    runs = search_all(self.store.client(), list(self.store.experiments().values()), running)
                    for run in runs:
                        self.store.client().set_terminated(run.info.run_id, "KILLED")
                shutil.rmtree(folder, ignore_errors=True)
                if records or runs:
                    print(f"From an earlier sweep: sent {len(records)} result(s), closed {len(runs)} run(s).")
            except InputError as error:
                print(f"warning: results still wait in {folder}. {error}", file=sys.stderr)

    def finished(self, experiment: str, setting_key: str) -> dict[str, Record]:
        """By seed, with only the final metrics."""
        query = f"tags.setting = '{setting_key}' and attributes.status = 'FINISHED'"
        with self.store.explained():
            runs = search_all(self.store.client(), [self.experiment_id(experiment)], query)
        return {
            run.data.params["seed"]: Record(
                "", experiment, run.info.run_name, {}, run.data.tags, "FINISHED", [run.data.metrics]
            )
            for run in runs
        }

    def _send(self, folder: Path, may_exist: bool) -> None:
        record, client = Record.read(folder), self.store.client()
        experiment_id, run_id = self.experiment_id(record.experiment), self._run_ids.setdefault(record.token)
        run_id = run_id or (find_run(client, experiment_id, record) if may_exist else None)
        run_id = run_id or open_run(client, experiment_id, record)
        try:
            close_run(client, run_id, record, folder / ARTIFACTS)
        except MlflowException as error:
            if error.error_code not in ("INVALID_PARAMETER_VALUE", "RESOURCE_DOES_NOT_EXIST") or (
                find_run(client, experiment_id, record) is not None
            ):
                raise
            # Someone deleted the run while it was open. Its result gets a new one.
            self._run_ids[record.token] = run_id = open_run(client, experiment_id, record)
            close_run(client, run_id, record, folder / ARTIFACTS)
        del self._run_ids[record.token]
        (folder / FILE_NAME).unlink()
        shutil.rmtree(folder)

    @contextmanager
    def _tolerated(self) -> Iterator[None]:
        try:
            with self.store.explained():
                yield
        except InputError as error:
            self.trouble, self._retry_at = str(error), time.monotonic() + RETRY_SECONDS

    def _dead_sweeps(self) -> Iterator[Path]:
        for folder in sorted(path for path in self._spool.iterdir() if path.is_dir() and path != self.folder):
            lock = FileLock(folder / LOCK, timeout=0)
            # A sweep makes, locks and removes its folder under the spool's lock.
            with FileLock(self._spool / LOCK), suppress(Timeout):
                if folder.is_dir():
                    lock.acquire()
            try:
                if lock.is_locked and not _still_on_slurm(folder):
                    yield folder
            finally:
                lock.release()


def _records_in(folder: Path) -> list[Path]:
    return sorted(path.parent for path in folder.glob(f"*/{FILE_NAME}"))


def _still_on_slurm(folder: Path) -> bool:
    """Jobs outlive a sweep that was killed outright, and go on writing to its folder."""
    if not (folder / SLURM_JOBS).exists():
        return False
    try:
        queued = subprocess.check_output(
            ["squeue", "--me", "--noheader", "--format=%F"], text=True, timeout=30
        )
    except (OSError, subprocess.SubprocessError):
        return True
    if alive := set(queued.split()) & set((folder / SLURM_JOBS).read_text().split()):
        print(f"warning: Slurm job {min(alive)} of an earlier sweep is still at work.", file=sys.stderr)
    return bool(alive)

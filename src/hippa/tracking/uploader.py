"""Sending what jobs leave in the spool to the store."""

import shutil
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial

from mlflow.exceptions import MlflowException

from hippa.errors import InputError, warn
from hippa.tracking import view
from hippa.tracking.offline import copy_offline_logs
from hippa.tracking.reader import search_all
from hippa.tracking.record import ARTIFACTS, Record
from hippa.tracking.run import Point, close_children, find_runs, log_dataset, log_progress, log_tags, open_run
from hippa.tracking.spool import OFFLINE_STORE, RUN_ID, RUN_WANTED, Spool, SweepFolder
from hippa.tracking.store import Store
from hippa.utils.atomic import write_files

# After the store fails it is left alone for this long, so that the sweep does not wait for it.
RETRY_SECONDS = 30
# A job's curve is sent this often. A job that ends sooner is sent once, whole.
LIVE_SECONDS = 1.0
# A result that fails this often, at a store that still answers, counts as rejected.
ATTEMPTS = 3
# A request to make a run that got no answer is given this long to arrive after all.
TWIN_SECONDS = 3
SWEEP_DIED = "The sweep's own process died while this job ran."


@dataclass
class _Upload:
    """How much of one job has reached the store."""

    run_id: str | None = None
    may_exist: bool = False  # The store may have made the run though its answer was lost.
    may_have_twin: bool = False  # A request to make it failed, and may yet have arrived.
    progress_failures: int = 0  # In a row.
    failures: int = 0
    points: set[Point] = field(default_factory=set)
    rows: int = -1
    due: float = field(default_factory=lambda: time.monotonic() + LIVE_SECONDS)


class RunUploader:
    """Sends one sweep's folder. A failure of the store costs time, and never a result.

    Attributes
    ----------
    trouble : str
        The last failure's cause and remedy.
    """

    def __init__(self, store: Store, folder: SweepFolder, is_recovery: bool = False) -> None:
        self.store, self.folder = store, folder
        self.experiment_id = cache(store.open_experiment)
        self.trouble = ""
        self._uploads: dict[str, _Upload] = defaultdict(lambda: _Upload(may_exist=is_recovery))
        self._next_numbers: dict[str, int] = {}
        self._retry_at = 0.0
        self._may_have_twins: list[tuple[str, Record]] = []  # Stored results, each with its run's id.
        self._twins_arrive_by = 0.0

    def send_progress(self) -> None:
        """Show running jobs as RUNNING runs, with their curves so far."""
        for token in self.folder.running_tokens():
            upload, job_folder = self._uploads[token], self.folder.running(token)
            is_waiting = (job_folder / RUN_WANTED).exists() and not (job_folder / RUN_ID).exists()
            if not (is_waiting or time.monotonic() >= upload.due):
                continue
            if (record := self.folder.progress(token)) is None:
                continue
            upload.due = time.monotonic() + LIVE_SECONDS
            may_try = self.may_send(token) and upload.progress_failures < ATTEMPTS
            if may_try and len(record.curve) > upload.rows:
                with self._tolerating_failure(record):
                    log_progress(self.store.client(), self._run_id(record), record, upload.points)
                    upload.rows, upload.progress_failures = len(record.curve), 0
            is_open = upload.run_id is not None and upload.rows >= 0
            if is_waiting and (is_open or not may_try):
                with suppress(OSError):  # The job then stops waiting by itself.
                    write_files(job_folder, {RUN_ID: str(upload.run_id).encode() if is_open else b""})

    def send_result(self, record: Record) -> None:
        """Send a result and delete it, unless the store fails or has just failed."""
        if self.may_send(record.token):
            with self._tolerating_failure(record):
                self._close(record)
                del self._uploads[record.token]
                self.folder.remove_sent(record.token)

    def send_all(self) -> int:
        """Try every waiting result anew, and return how many still wait."""
        for upload in self._uploads.values():
            upload.failures = 0
        self._retry_at = 0.0
        for _ in range(ATTEMPTS):
            for token in self.folder.result_tokens():
                try:
                    self.send_result(Record.read(self.folder.path / token))
                except InputError as damaged:
                    self.trouble = str(damaged)
        if self._may_have_twins:
            time.sleep(max(0, self._twins_arrive_by - time.monotonic()))
        while self._may_have_twins:
            with suppress(InputError), self.store.explained():
                self._remove_twins(*self._may_have_twins.pop())
        return len(self.folder.result_tokens())

    def may_send(self, token: str) -> bool:
        """Not soon after the store failed, and not if it rejected this very result."""
        return time.monotonic() >= self._retry_at and self._uploads[token].failures < ATTEMPTS

    def _run_id(self, record: Record) -> str:
        """Creates the run if it has none. All of the record's tags are then on it."""
        upload, client = self._uploads[record.token], self.store.client()
        experiment_id = self.experiment_id(record.experiment)
        if upload.run_id is None:
            found = find_runs(client, experiment_id, record) if upload.may_exist else []
            upload.may_have_twin, upload.may_exist = upload.may_exist, True
            if not found:
                found = [self._open(experiment_id, record)]
            log_dataset(client, found[0], record)
            upload.run_id = found[0]
        return upload.run_id

    def _open(self, experiment_id: str, record: Record) -> str:
        try:
            return open_run(self.store.client(), experiment_id, record, self._next_colour(experiment_id))
        except MlflowException:
            self._twins_arrive_by = time.monotonic() + TWIN_SECONDS
            raise

    def _remove_twins(self, run_id: str, record: Record) -> None:
        client = self.store.client()
        for twin in set(find_runs(client, self.experiment_id(record.experiment), record)) - {run_id}:
            client.set_terminated(twin, "KILLED")
            client.delete_run(twin)

    def _next_colour(self, experiment_id: str) -> dict[str, str]:
        if experiment_id not in self._next_numbers:
            self._next_numbers[experiment_id] = view.next_run_number(self.store.client(), experiment_id)
        self._next_numbers[experiment_id] += 1
        return view.colour_tags(self._next_numbers[experiment_id] - 1)

    def _close(self, record: Record) -> None:
        client, upload = self.store.client(), self._uploads[record.token]
        was_open = upload.may_exist
        try:
            run_id = self._run_id(record)
            if was_open:
                log_tags(client, run_id, record)
            self._log_result(run_id, record)
            # The status comes last, so a FINISHED run is whole.
            client.set_terminated(run_id, record.status, record.ended)
        except MlflowException as error:
            was_deleted = (
                was_open
                and error.error_code in ("INVALID_PARAMETER_VALUE", "RESOURCE_DOES_NOT_EXIST")
                and upload.run_id is not None
                and upload.run_id not in find_runs(client, self.experiment_id(record.experiment), record)
            )
            if not was_deleted:
                raise
            self._uploads[record.token] = _Upload()  # Its result gets a new run.
            self._close(record)

    def _log_result(self, run_id: str, record: Record) -> None:
        client, upload = self.store.client(), self._uploads[record.token]
        folder, experiment_id = self.folder.path / record.token, self.experiment_id(record.experiment)
        log_progress(client, run_id, record, upload.points)
        if (folder / OFFLINE_STORE).is_dir():
            opened = partial(self._experiment_of_child, default=experiment_id)
            copy_offline_logs(client, run_id, folder / OFFLINE_STORE, experiment_id=opened)
        client.log_artifacts(run_id, str(folder / ARTIFACTS))
        if record.has_users_parts:
            # A job that finished has itself ended the runs that it made in other experiments.
            searched = [experiment_id] if record.status == "FINISHED" else self.store.experiments().values()
            close_children(client, run_id, record, list(searched))
        if upload.may_have_twin:
            self._remove_twins(run_id, record)
            if time.monotonic() < self._twins_arrive_by:
                self._may_have_twins.append((run_id, replace(record, curve=[])))

    def _experiment_of_child(self, name: str, default: str) -> str:
        """A job that was out of reach could not know that the experiment which it chose is deleted."""
        found = self.store.client().get_experiment_by_name(name)
        return default if found and found.lifecycle_stage != "active" else self.experiment_id(name)

    @contextmanager
    def _tolerating_failure(self, record: Record) -> Iterator[None]:
        """A store that still answers has failed this run alone, and the others go on."""
        try:
            with self.store.explained():
                yield
        except InputError as error:
            self.trouble, upload = str(error), self._uploads[record.token]
            if not self._store_answers():
                self._retry_at = time.monotonic() + RETRY_SECONDS
                return
            if record.status == "RUNNING":
                upload.progress_failures += 1
                return
            upload.failures += 1
            if upload.failures == ATTEMPTS:
                self.trouble = f"The run {record.name[:80]!r} was rejected. {error}"
                if upload.run_id is not None:
                    with suppress(InputError), self.store.explained():
                        self.store.client().set_terminated(upload.run_id, "FAILED")

    def _store_answers(self) -> bool:
        with suppress(InputError), self.store.explained():
            self.store.require_reachable()
            self.store.client().search_experiments(max_results=1)
            return True
        return False


def recover(store: Store, spool: Spool) -> list[Record]:
    """Send what dead sweeps left, close their runs, and return the results that still wait.

    A live sweep is never touched.
    """
    waiting = []
    for folder in spool.dead_sweeps():
        results, running_jobs = len(folder.result_tokens()), len(folder.running_tokens())
        uploader = RunUploader(store, folder, is_recovery=True)
        try:
            folder.fail_running("KILLED", SWEEP_DIED)
            if uploader.send_all():
                raise InputError(uploader.trouble)
            with store.explained():
                running = f"tags.sweep = '{folder.path.name}' and attributes.status = 'RUNNING'"
                runs = search_all(store.client(), list(store.experiments().values()), running)
                for run in runs:
                    store.client().set_terminated(run.info.run_id, "KILLED")
        except InputError as error:
            warn(f"results still wait in {folder.path}. {error}")
            for token in folder.result_tokens():
                with suppress(InputError):  # It is damaged.
                    waiting.append(Record.read(folder.path / token))
            continue
        shutil.rmtree(folder.path, ignore_errors=True)
        closed = running_jobs + len(runs)
        if results or closed:
            print(f"From an earlier sweep: sent {results} result(s), closed {closed} run(s).")
    return waiting

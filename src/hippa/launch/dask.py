"""`hydra/launcher=dask`: jobs on a Dask cluster, whose workers need neither our disk nor the store."""

import asyncio
import logging
import os
import pickle
import signal
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from joblib import Parallel, delayed

from hippa.errors import InputError, check_above, check_range, refuse_unknown, summary_of, warn
from hippa.experiment.config import JobConfig
from hippa.experiment.identity import own_source_digest
from hippa.experiment.inputs import copy_name, input_paths
from hippa.launch import dask_worker
from hippa.launch.guard import KILL, ProcessDied, pack
from hippa.launch.hydra_jobs import ComposedJob, HydraState, settle
from hippa.launch.joblib_workers import in_order
from hippa.launch.task_function import TaskFunction
from hippa.utils.parcel import packed

KEYS = ("_target_", "address", "timeout", "max_upload_mb")
# A worker's child may get these before the worker does, when a machine is taken away.
EVICTIONS = (signal.SIGTERM, KILL)
# A call that ends so is made this often. In each round, Dask itself moves a call whose worker has died.
ROUNDS = 3
LEAST_IN_FLIGHT = 256  # Calls that the scheduler holds at once, so that workers that join later find work.
RESULT_FOLDERS = ("mlruns", "multirun", "outputs")  # At the top of a -cd folder, no part needs them.
MEGABYTE = 1e6


class Dask:
    """One sweep's connection to a scheduler.

    Parameters
    ----------
    options : mapping
        The keys of `hydra.launcher`.
    users_folder : Path, optional
        The `-cd` folder, which is sent to the workers.
    """

    def __init__(self, options: Mapping[str, Any], users_folder: Path | None) -> None:
        refuse_unknown(options, KEYS, prefix="hydra.launcher.")
        self._timeout = check_above("hydra.launcher.timeout", options["timeout"])
        self._max_bytes = MEGABYTE * check_range("hydra.launcher.max_upload_mb", options["max_upload_mb"])
        if not options["address"]:
            raise InputError("Name the Dask scheduler, as in hydra.launcher.address=tcp://HOST:8786.")
        if find_spec("distributed") is None:
            raise InputError("hydra/launcher=dask needs Dask. Install hippa with its extra, hippa[dask].")
        self._address = str(options["address"])
        self._visit = dask_worker.Visit(uuid.uuid4().hex, own_source_digest(), working_dir=os.getcwd())
        self._parcels: dict[str, Any] = {}  # Each one's future, by its folder's name on a worker.
        self._seen_inputs: set[str] = set()
        self._client = self._connect()
        if users_folder is not None:
            self._send_code(users_folder)

    def send_inputs(self, configs: Iterable[JobConfig]) -> None:
        """Send the files that these jobs read. One that is too large, or is not here, is the workers' own."""
        named = {path for config in configs for path in input_paths(config.values.get("data") or {}).values()}
        for name in sorted(named - self._seen_inputs):
            path = Path(os.path.abspath(os.path.expanduser(name)))
            files = [file for file in [path, *path.rglob("*")] if file.is_file()]
            if _size(files) > self._max_bytes:
                if self._max_bytes:
                    warn(f"{name} is over hydra.launcher.max_upload_mb, so the workers need a copy.")
            elif files:
                self._send(f"{dask_worker.INPUTS}/{copy_name(name)}", packed(path.parent, files))
        self._seen_inputs |= named

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        """A `Mapper`."""
        return in_order(self._as_completed(function, items))

    def run(self, state: HydraState, task: TaskFunction, jobs: Sequence[ComposedJob]) -> None:
        """Run the jobs, and put each result in the spool as it comes back."""
        calls = [(task.for_job(job.number).without_sweep(), job.pickled) for job in jobs]
        for index, outcome in self._as_completed(state.run_elsewhere, calls):
            settle(task, jobs[index], outcome)

    def close(self) -> None:
        """End this sweep's jobs, and delete its files from the workers."""
        with suppress(Exception):  # The scheduler may be gone. The workers then tidy up by themselves.
            if self._client.status == "running":
                self._client.run(dask_worker.leave, self._visit.name, on_error="ignore")
        with suppress(Exception):
            self._client.close()

    def _connect(self) -> Any:
        from distributed import Client

        # It logs tracebacks when it loses the scheduler, which we report ourselves.
        logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
        try:
            asyncio.run(asyncio.wait_for(self._greet(), self._timeout + 1))
            client = Client(self._address, timeout=self._timeout, set_as_default=False)
        except Exception as error:  # Another kind of server may answer with anything.
            raise InputError(
                f"The Dask scheduler {self._address} does not answer ({summary_of(error)}). "
                "Start it with `dask scheduler`, or check hydra.launcher.address."
            ) from error
        try:
            if not client.nthreads():
                # Wait with a task, since that makes an adaptive cluster start a worker.
                client.submit(int, pure=False).result(timeout=self._timeout)
            client.run(_require_hippa())
            client.run_on_scheduler(_require_hippa())
        except Exception as error:
            client.close()
            if isinstance(error, TimeoutError):
                raise InputError(
                    f"The Dask scheduler {self._address} has no worker. "
                    f"Start one with `dask worker {self._address}`, or raise hydra.launcher.timeout."
                ) from error
            raise InputError(
                f"The Dask cluster cannot run hippa ({summary_of(error)}). "
                "Install the same hippa[dask] for its scheduler and its workers."
            ) from error
        return client

    async def _greet(self) -> None:
        """Dask's client would wait for ever at a port that is open and is no scheduler's."""
        from distributed.comm import connect
        from distributed.security import Security

        comm = await connect(self._address, self._timeout, **Security().get_connection_args("client"))
        await comm.close()

    def _send_code(self, folder: Path) -> None:
        files = list(_files_of_project(folder))
        if _size(files) > self._max_bytes:
            files = [file for file in files if file.suffix == ".py"]
            if self._max_bytes:
                warn(f"{folder} is over hydra.launcher.max_upload_mb, so only its Python files are sent.")
        self._send(dask_worker.CODE, packed(folder, files))

    def _send(self, name: str, parcel: bytes) -> None:
        """As a task and not with `scatter`, so that the scheduler can make it again for a new worker."""
        with warnings.catch_warnings(action="ignore"):  # Dask remarks on a large task.
            self._parcels[name] = self._client.submit(bytes, parcel, pure=False)

    def _as_completed(
        self, function: Callable[[Any], Any], items: Sequence[Any]
    ) -> Iterator[tuple[int, Any]]:
        from hippa.launch.dask_backend import Backend

        left = list(range(len(items)))
        in_flight = max(LEAST_IN_FLIGHT, 2 * sum(self._client.nthreads().values()))
        for rounds_left in reversed(range(ROUNDS)):
            indices, left = left, []
            if not indices:
                return
            parallel = Parallel(
                n_jobs=-1,
                backend=Backend(client=self._client),
                batch_size=1,
                pre_dispatch=in_flight,
                return_as="generator_unordered",
            )
            work = delayed(dask_worker.work)
            for index, pickled in parallel(
                work(index, pack(function, items[index]), self._visit, dict(self._parcels))
                for index in indices
            ):
                result = pickle.loads(pickled)
                if isinstance(result, ProcessDied) and result.signal_number in EVICTIONS and rounds_left:
                    left.append(index)
                else:
                    yield index, result


def _require_hippa() -> Callable[[], None]:
    """A function that is sent whole, and so runs where hippa is missing."""

    def require() -> None:
        import hippa.launch.dask_worker  # noqa: F401

    return require


def _files_of_project(folder: Path) -> Iterator[Path]:
    for parent, folders, names in os.walk(folder, followlinks=True):
        folders[:] = [name for name in folders if _may_be_needed(Path(parent, name), top=folder)]
        paths = (Path(parent, name) for name in names if not name.startswith("."))
        yield from (path for path in paths if path.is_file())


def _may_be_needed(folder: Path, top: Path) -> bool:
    if folder.name.startswith(".") or folder.name == "__pycache__" or (folder / "pyvenv.cfg").exists():
        return False
    return not (folder.parent == top and folder.name in RESULT_FOLDERS and not any(folder.glob("*.py")))


def _size(files: Iterable[Path]) -> int:
    return sum(file.stat().st_size for file in files)

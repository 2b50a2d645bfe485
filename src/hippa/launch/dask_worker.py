"""A sweep as a Dask worker sees it: a folder with the files that it sent, and a child for each thread.

Jobs run in children, since Hydra's state and the seeds belong to a process. So too a crash costs one job,
and no module of a user's stays loaded for the next sweep.
"""

import os
import shutil
import socket
import tempfile
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from hippa.errors import InputError
from hippa.experiment import inputs
from hippa.experiment.identity import own_source_digest
from hippa.launch.arguments import make_importable
from hippa.launch.guard import Guard, pack
from hippa.utils.parcel import unpack

CODE = "code"
INPUTS = "inputs"
# A sweep that was killed cannot say so. After this long with no call, its children and files go.
IDLE_SECONDS = 300


@dataclass(frozen=True)
class Visit:
    """A sweep, as it introduces itself."""

    name: str
    source_digest: bytes
    working_dir: str


class _Workspace:
    def __init__(self, visit: Visit) -> None:
        from distributed import get_worker

        # Dask deletes a worker's directory, even after a kill.
        self.folder = Path(tempfile.mkdtemp(prefix="hippa-", dir=get_worker().local_directory))
        self.setup = pack(_move_in, (self.folder, visit.working_dir))
        self.idle: list[Guard] = []
        self.busy: list[Guard] = []
        self.timer: threading.Timer | None = None

    def receive(self, parcels: Mapping[str, bytes]) -> None:
        for name, parcel in parcels.items():
            if not (self.folder / name).exists():
                unpack(parcel, self.folder / "arriving")
                (self.folder / name).parent.mkdir(exist_ok=True)
                (self.folder / "arriving").rename(self.folder / name)


_workspaces: dict[str, _Workspace] = {}
_departed: set[str] = set()  # The sweeps that have ended. Calls of theirs may still be queued here.
_lock = threading.RLock()


def work(index: int, call: bytes, visit: Visit, parcels: Mapping[str, bytes]) -> tuple[int, bytes]:
    """What joblib runs on a worker. `parcels` are the sweep's files, by their folders' names."""
    if visit.source_digest != own_source_digest():
        raise InputError(
            f"The Dask worker on {socket.gethostname()} has another version of hippa. "
            "Install this one there, and restart it."
        )
    with _guard_for(visit, parcels) as guard:
        return index, guard.call(call)


def leave(name: str) -> None:
    """End the jobs of the sweep of that name, and start no more."""
    with _lock:
        _departed.add(name)
        _clear(name)


def _clear_if_idle(name: str) -> None:
    with _lock:
        if name in _workspaces and not _workspaces[name].busy:
            _clear(name)


def _clear(name: str) -> None:
    if (workspace := _workspaces.pop(name, None)) is not None:
        for guard in workspace.busy:
            guard.kill()
        for guard in workspace.idle:
            guard.close()
        if workspace.timer is not None:
            workspace.timer.cancel()
        shutil.rmtree(workspace.folder, ignore_errors=True)


@contextmanager
def _guard_for(visit: Visit, parcels: Mapping[str, bytes]) -> Iterator[Guard]:
    with _lock:
        if visit.name in _departed:
            raise InputError("Its sweep has ended.")
        workspace = _workspaces[visit.name] = _workspaces.get(visit.name) or _Workspace(visit)
        workspace.receive(parcels)
        guard = workspace.idle.pop() if workspace.idle else Guard(workspace.setup)
        workspace.busy.append(guard)
    try:
        yield guard
    finally:
        with _lock:
            workspace.busy.remove(guard)
            if _workspaces.get(visit.name) is workspace:
                workspace.idle.append(guard)
                _leave_later(workspace, visit.name)
            else:
                guard.close()


def _leave_later(workspace: _Workspace, name: str) -> None:
    if workspace.timer is not None:
        workspace.timer.cancel()
    workspace.timer = threading.Timer(IDLE_SECONDS, _clear_if_idle, [name])
    workspace.timer.daemon = True
    workspace.timer.start()


def _move_in(places: tuple[Path, str]) -> None:
    """In a new child."""
    folder, working_dir = places
    make_importable(folder / CODE)
    inputs.copies = folder / INPUTS
    with suppress(OSError):  # Where the worker has no such folder, jobs run in its own.
        os.chdir(working_dir)

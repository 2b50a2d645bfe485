"""What a job knows of its run and of the store. This module does not import MLflow."""

import socket
import time
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from hippa.tracking.address import Address
from hippa.tracking.record import Record
from hippa.tracking.spool import OFFLINE_STORE, RUN_ID, RUN_WANTED

# The sweep answers within a poll, unless it is busy sending other results or has died.
WAIT_SECONDS = 30
POLL_SECONDS = 0.02  # Short beside the sweep's own poll.


@dataclass(kw_only=True)
class JobLog:
    """What a job's own code may log to, and what it must leave alone."""

    record: Record
    folder: Path  # The job's, in the spool. What cannot reach the store waits there.
    store_uri: str  # Empty where the job has no way to the sweep.
    sweep_host: str = ""  # Empty before the job has a run.
    own_params: Collection[str] = ()
    own_metrics: Collection[str] = ()
    warnings: list[str] = field(default_factory=list)
    has_searched: bool = False  # Whether its code has looked for runs or experiments.

    @property
    def offline_uri(self) -> str:
        """A store of the job's own, which is sent with its result."""
        return (self.folder / OFFLINE_STORE).as_uri()

    def can_reach_store(self) -> bool:
        """A file is in reach only on the sweep's machine."""
        if not (self.store_uri and self.sweep_host):
            return False
        address = Address(self.store_uri)
        if self.sweep_host == socket.gethostname():
            return True
        if address.database is None and not self.store_uri.startswith("file:"):
            with suppress(ValueError):
                address.require_reachable()
                return True
        return False

    def ask_for_run(self) -> str:
        """The id of the job's run, or nothing if the sweep could not open one."""
        (self.folder / RUN_WANTED).touch()
        deadline = time.monotonic() + WAIT_SECONDS
        while not (self.folder / RUN_ID).exists():
            if time.monotonic() > deadline:
                return ""
            time.sleep(POLL_SECONDS)
        return (self.folder / RUN_ID).read_text(encoding="utf-8")

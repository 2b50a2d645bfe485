"""Real processes and servers on loopback, for the tests that need them."""

import os
import signal
import socket
import subprocess
import sys
import time
from collections import Counter
from contextlib import contextmanager, suppress
from pathlib import Path

import requests

from hippa.tracking.store import Store

BIN = Path(sys.executable).parent
TINY = ["data.rows=100", "data.source_dim=4", "data.target_dim=4"]
# A solver that misbehaves on request, added as a user would add one.
SCRIPTED = """
import os, signal, time
from pathlib import Path

class Scripted:
    def __init__(self, act):
        self.act = act

    def iterate(self, problem, x):
        if self.act == "raise":
            raise RuntimeError("boom")
        if self.act == "exit":
            raise SystemExit(3)
        if self.act == "die":
            os.kill(os.getpid(), signal.SIGKILL)
        if self.act == "wait":
            Path(f"waiting-{os.getpid()}").touch()
            while not Path("go").exists():
                time.sleep(0.05)
        yield x / 2
        return "max_steps"
"""


def scripted(folder, acts):
    (folder / "mine/optimizer").mkdir(parents=True, exist_ok=True)
    (folder / "mine/scripted.py").write_text(SCRIPTED)
    (folder / "mine/optimizer/scripted.yaml").write_text("_target_: scripted.Scripted\nact: none\n")
    return ["train", "-m", "-cd", "mine", "optimizer=scripted", f"optimizer.act={acts}", *TINY]


def waiting(folder):
    return [int(path.name.removeprefix("waiting-")) for path in folder.glob("waiting-*")]


def until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited too long"
        time.sleep(0.05)
    return value


@contextmanager
def started(command, folder, **environment):
    """In a group of its own, which ends with the block."""
    options = {
        "stdout": subprocess.PIPE,
        "stderr": subprocess.STDOUT,
        "text": True,
        "start_new_session": True,
    }
    with subprocess.Popen(command, cwd=folder, env=os.environ | environment, **options) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def run_hippa(folder, *arguments, **environment):
    with started([BIN / "hippa", *arguments], folder, **environment) as process:
        output = process.communicate(timeout=300)[0]
    assert "Traceback" not in output, output
    return process.returncode, output


def runs_in(uri=None):
    store = Store(uri)
    return store.client().search_runs(list(store.experiments().values()))


def statuses(uri=None):
    return Counter(run.info.status for run in runs_in(uri))


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@contextmanager
def dead_port(listens):
    """One that refuses connections, or that takes them and never answers."""
    with socket.socket() as server:
        server.bind(("127.0.0.1", 0))
        if listens:
            server.listen()
        yield server.getsockname()[1]


@contextmanager
def serving(command, folder, port, path="health", **environment):
    def answers():
        assert server.poll() is None, (folder / "server.log").read_text()
        with suppress(requests.ConnectionError):
            return requests.get(f"http://127.0.0.1:{port}/{path}", timeout=60).ok

    logged = ["sh", "-c", 'exec "$@" > server.log 2>&1', "sh", *command]
    with started(logged, folder, PATH=f"{BIN}:{os.environ['PATH']}", **environment) as server:
        until(answers)
        yield f"http://127.0.0.1:{port}"

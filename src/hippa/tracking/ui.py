"""A light MLflow server on loopback."""

import os
import signal
import socket
import subprocess
import sys
import tempfile
import time

from hippa.errors import InputError
from hippa.tracking.store import UI_PORT, Store
from hippa.tracking.view import has_view

HOST = "127.0.0.1"


def serve(store: Store, port: int | None = None) -> None:
    """Print the link to the newest experiment's charts, and serve it until interrupted."""
    experiment_id = store.latest_experiment()
    with store.explained():
        saved_view = has_view(store.client(), experiment_id)
    if store.is_server:
        print(store.charts_link(experiment_id, saved_view=saved_view))
        return
    port = _free_port(port)
    command = [sys.executable, "-m", "mlflow", "server", "--backend-store-uri", store.uri]
    command += ["--host", HOST, "--port", str(port), "--workers", "1"]
    environment = {**os.environ, "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as log:
        # In its own process group, so that the worker it starts can be ended with it.
        server = subprocess.Popen(
            command, cwd=folder, env=environment, stdout=log, stderr=log, start_new_session=True
        )
        try:
            while server.poll() is None and not _listening(port):
                time.sleep(0.2)
            if server.poll() is None:
                link = store.charts_link(experiment_id, port, saved_view)
                print(f"{link}\nCtrl-C stops the server.", flush=True)
                server.wait()
        except KeyboardInterrupt:
            os.killpg(server.pid, signal.SIGTERM)
            server.wait()
            return
        log.seek(0)
        raise InputError(f"The MLflow server stopped. Its last words:\n{log.read()[-1000:]}")


def _free_port(requested: int | None) -> int:
    for port in range(UI_PORT, UI_PORT + 20) if requested is None else [requested]:
        try:
            with socket.create_server((HOST, port)) as probe:
                return probe.getsockname()[1]
        except (OSError, OverflowError):
            continue
    raise InputError(f"Port {requested or UI_PORT} is not available. Choose another with --port.")


def _listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0

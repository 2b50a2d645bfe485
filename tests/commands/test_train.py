import re
import subprocess
import sys
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pytest

from hippa.cli import main
from hippa.tracking.store import Store
from hippa.utils.paths import CHECKOUT

SMALL = "data.rows=300", "data.source_dim=8", "data.target_dim=16"


@pytest.fixture
def store(tmp_path_factory, monkeypatch, isolated):
    monkeypatch.setenv(
        "MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path_factory.mktemp('store')}/new folder/mlflow.db"
    )
    return Store()


@pytest.fixture
def train(store, tmp_path):
    def run(*arguments):
        command = [sys.executable, CHECKOUT / "scripts" / "train.py", *SMALL, *arguments]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=200)

    return run


def runs_of(store, experiment):
    return store.client().search_runs([store.open_experiment(experiment)])


@pytest.mark.slow
def test_a_sweep_is_tracked_and_can_be_browsed(train, store, tmp_path):
    done = train("-m", "optimizer=hippa,adam", "optimizer.max_steps=200")
    assert done.returncode == 0, done.stderr
    assert len(done.stderr.splitlines()) == 1
    assert "2/2" in done.stderr
    assert {path.name for path in tmp_path.iterdir()} <= {"cache"}
    runs = {run.data.params["optimizer"]: run for run in runs_of(store, "hippa")}
    assert [run.info.status for run in runs.values()] == ["FINISHED"] * 2
    assert runs["adam"].data.tags["sweep"] == runs["hippa"].data.tags["sweep"]
    assert runs["adam"].data.metrics["grad_evals"] == 200
    assert runs["adam"].data.metrics["grad_evals"] > 10 * runs["hippa"].data.metrics["grad_evals"]
    run = runs["hippa"]
    assert run.data.tags["termination"] == "target_reached"
    assert run.data.params["corruption.ratio"] == "0.2"
    assert float(run.data.params["loss.mu"]) == pytest.approx(0.05 / float(run.data.params["loss.tau"]))
    folder = Path(store.client().download_artifacts(run.info.run_id, "", str(tmp_path)))
    assert {"config.yaml", "convergence.png"} < {path.name for path in folder.iterdir()}
    assert np.load(folder / "map.npz")["weight"].shape == (16, 8)
    curve = np.genfromtxt(folder / "curve.csv", delimiter=",", names=True)
    assert curve["rel_error"][-1] == run.data.metrics["rel_error"] <= 1e-4

    assert train("tracking.experiment=alone").returncode == 0
    assert runs_of(store, "alone")[0].data.metrics["objective"] == pytest.approx(
        run.data.metrics["objective"]
    )

    command = [Path(sys.executable).with_name("hippa"), "ui", "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as ui:
        try:
            server = re.match(r"http://127\.0\.0\.1:\d+", ui.stdout.readline())[0]
            url = f"{server}/api/2.0/mlflow/runs/get?run_id={run.info.run_id}"
            assert b"hippa sqc seed=0" in build_opener(ProxyHandler({})).open(url, timeout=60).read()
        finally:
            ui.terminate()
    assert ui.returncode == 0


def test_a_diverged_run_fails_alone(store, capsys):
    overrides = (
        "optimizer=subgd",
        "loss=mse",
        "optimizer.lr=1e3,1",
        "corruption=none",
        "tracking.experiment=diverge",
    )
    assert main(["train", "-m", "hydra/launcher=basic", *SMALL, *overrides]) == 1
    assert "diverged" in capsys.readouterr().err
    endings = {run.info.status: run.data.tags["termination"] for run in runs_of(store, "diverge")}
    assert endings == {"FAILED": "diverged", "FINISHED": "target_reached"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("-m optimizer=adam,nope", "hippa_p3"),
        ("-m problem=distillation,stitching optimizer=irls", "[irls stitching anisotropic]"),
        ("~stop", "has no stop"),
        ("sede=1", "no such key"),
        ("-m seed=1,2 optimizer.p=0.5", "greater than 1"),
    ],
)
@pytest.mark.slow
def test_bad_input_gets_one_message(store, arguments, message, capsys):
    assert main(["train", *SMALL, "hydra/launcher=basic", *arguments.split()]) == 1
    error = capsys.readouterr().err
    assert error.count("error:") == 1
    assert message in error
    assert "Traceback" not in error


@pytest.mark.slow
def test_so_it_does_from_a_worker(train):
    done = train("-m", "problem=distillation,stitching", "optimizer=irls")
    assert done.returncode == 1
    assert "[irls stitching anisotropic]" in done.stderr
    assert done.stderr.count("error:") == 1
    assert "Traceback" not in done.stderr

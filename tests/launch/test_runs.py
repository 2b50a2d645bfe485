"""What a job's process looks like from inside, and what its run looks like in MLflow."""

import json
import os
import signal
from pathlib import Path

import numpy as np
import psutil
import pytest
from mlflow import MlflowClient
from mlflow.exceptions import MlflowException

from hippa.cli import main
from hippa.tracking import view
from hippa.tracking.job_log import JobLog
from hippa.tracking.store import Store
from processes import BIN, TINY, run_hippa, runs_in, scripted, started, statuses, until, waiting

HERE = ["train", "-m", "hydra/launcher=basic", *TINY]
NOSY = """
import os, random
import mlflow, numpy, torch

class Nosy:
    def __init__(self):
        self.drawn = random.random()
        mlflow.log_param("built", True)

    def iterate(self, problem, x):
        mlflow.log_metric("random", self.drawn)
        mlflow.log_metrics({"torch": torch.randn(1).item(), "numpy": numpy.random.rand()})
        mlflow.set_tag("found", f"{torch.get_default_dtype()} {torch.get_num_threads()} {os.getenv('LEFT')}")
        mlflow.log_text("hello", "note.txt")
        torch.set_default_dtype(torch.float64)
        torch.set_num_threads(2)
        os.environ["LEFT"] = "behind"
        yield x / 2
        return "max_steps"
"""
PATIENT = """
import os, time

class Patient:
    def iterate(self, problem, x):
        while not os.path.exists("go"):
            time.sleep(0.01)
            yield problem.evaluate(x).x
        return "max_steps"
"""


@pytest.fixture(autouse=True)
def store(isolated, tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path}/store/mlflow.db")
    (tmp_path / "mine/optimizer").mkdir(parents=True)
    (tmp_path / "mine/nosy.py").write_text(NOSY)
    (tmp_path / "mine/optimizer/nosy.yaml").write_text("_target_: nosy.Nosy")


@pytest.mark.slow
def test_a_users_part_is_seeded_logs_to_its_own_run_and_leaves_nothing_behind(tmp_path, monkeypatch):
    uri = os.environ["MLFLOW_TRACKING_URI"]
    monkeypatch.delenv("MLFLOW_TRACKING_URI")
    words = ["-m", "-cd", "mine", "optimizer=nosy", "seed=0,1,0", f"tracking.uri={uri}", *TINY]
    assert run_hippa(tmp_path, "train", *words, "hydra.launcher.n_jobs=1")[0] == 0
    assert main(["train", *words, "hydra/launcher=basic"]) == 0
    monkeypatch.setattr(JobLog, "ask_for_run", lambda log: "")  # As when the store has gone down.
    assert main(["train", *words, "hydra/launcher=basic"]) == 0
    runs = runs_in(uri)
    assert statuses(uri) == {"FINISHED": 9}
    assert {path.name for path in tmp_path.iterdir()} - {"cache"} == {
        "mine",
        "store",
    }
    assert {(run.data.tags["found"], run.data.params["built"]) for run in runs} == {
        ("torch.float32 1 None", "True")
    }
    for name in ("torch", "numpy", "random"):
        draws = {(run.data.params["seed"], run.data.metrics[name]) for run in runs}
        assert len(draws) == len({draw for _, draw in draws}) == 2
    assert len(list(tmp_path.glob("store/artifacts/*/artifacts/note.txt"))) == 9


@pytest.mark.slow
def test_a_curve_grows_while_its_run_is_running_and_has_no_point_twice(tmp_path):
    (tmp_path / "mine/patient.py").write_text(PATIENT)
    (tmp_path / "mine/optimizer/patient.yaml").write_text("_target_: patient.Patient")
    words = ["train", "-m", "-cd", "mine", "optimizer=patient", *TINY]

    def steps():
        return [point.step for point in Store().client().get_metric_history(run.info.run_id, "rel_error")]

    with started([BIN / "hippa", *words], tmp_path) as sweep:
        (run,) = until(lambda: Store().database.exists() and runs_in())
        early = until(steps)
        until(lambda: max(steps()) > max(early))
        assert statuses() == {"RUNNING": 1}
        Path("go").touch()
        sweep.communicate(timeout=120)
    assert sweep.returncode == 0
    assert len(set(steps())) == len(steps())


def test_a_run_ends_when_its_time_is_up():
    endless = ["optimizer=subgd", "optimizer.max_steps=1e9", "stop.rel_error=null"]
    assert main([*HERE, *endless, "stop.max_seconds=0.05"]) == 0
    assert runs_in()[0].data.tags["termination"] == "max_seconds"


def test_a_run_has_its_name_tags_user_command_data_and_colour():
    naming = ["tracking.run_name=try-${seed}", "+tracking.tags.team=vision"]
    assert main([*HERE, "seed=0,1", *naming]) == main(["train", "loss=mse", *TINY]) == 0
    last, *swept = runs = runs_in()
    assert {(run.info.run_name, run.data.tags["team"]) for run in swept} == {
        ("try-0", "vision"),
        ("try-1", "vision"),
    }
    assert last.data.tags["mlflow.note.content"] == f"    hippa train loss=mse {' '.join(TINY)}"
    assert last.info.user_id == last.data.tags["mlflow.user"] != "unknown"
    datasets = [Store().client().get_run(run.info.run_id).inputs.dataset_inputs[0].dataset for run in runs]
    assert {dataset.name for dataset in datasets} == {"synthetic"}
    assert len({dataset.digest for dataset in datasets}) == 2  # One for each seed.
    assert len({run.data.tags["mlflow.runColor"] for run in runs}) == 3
    state = json.loads(Store().client().get_experiment(last.info.experiment_id).tags[view.TAG])
    assert {"params.`seed`", "params.`loss`", "metrics.`rel_error`"} <= set(state["selectedColumns"])


def test_many_runs_have_distinct_colours():
    assert len({view.colour_tags(number)[view.COLOUR_TAG] for number in range(300)}) == 300


@pytest.mark.slow
def test_a_rerun_has_the_same_numbers_and_says_what_has_changed(tmp_path, capsys, monkeypatch):
    x = np.random.default_rng(0).normal(size=(80, 3))
    np.savez("a ${b}.npz", source=x, target=np.tanh(x))
    words = ["train", "-cd", "mine", "optimizer=nosy", "data=files", r"data.source='a \${b}.npz'", "seed=4"]
    assert main([*words, "+tracking.tags.team=a"]) == 0
    (original,) = runs_in()
    monkeypatch.chdir(tmp_path / "mine")
    assert main(["rerun", original.info.run_id]) == 0
    assert "changed" not in capsys.readouterr().err
    repeat = runs_in()[0]
    assert repeat.data.tags["rerun_of"] == original.info.run_id
    assert repeat.data.tags["team"] == "a"
    assert repeat.data.params == original.data.params
    assert repeat.info.run_name == original.info.run_name
    assert {**repeat.data.metrics, "solve_seconds": 0} == {**original.data.metrics, "solve_seconds": 0}

    monkeypatch.chdir(tmp_path)
    with open(__import__("nosy").__file__, "a") as file:
        file.write("# Edited.\n")
    assert main([*words, "resume=true"]) == 0
    assert "code has changed" in capsys.readouterr().err
    np.savez("a ${b}.npz", source=x, target=np.sin(x))
    assert main([*words, "resume=true"]) == 0
    assert "data have changed" in capsys.readouterr().err
    assert main(["rerun", original.info.run_id]) == 0
    assert capsys.readouterr().err.count(" changed since that run") == 2
    assert main(["rerun", "0" * 32]) == 1
    assert "no run" in capsys.readouterr().err


@pytest.mark.slow
def test_a_run_that_the_store_rejects_blocks_no_other(monkeypatch, capsys):
    create_run = MlflowClient.create_run

    def picky(client, experiment, start, tags, name):
        if name.endswith("seed=0"):
            raise MlflowException("value too long for type character varying(250)")
        return create_run(client, experiment, start, tags, name)

    with monkeypatch.context() as patch:
        patch.setattr(MlflowClient, "create_run", picky)
        assert main([*HERE, "seed=0,1,2"]) == 1
        assert statuses() == {"FINISHED": 2}
        assert "seed=0' was rejected" in capsys.readouterr().err
        assert main([*HERE, "seed=3"]) == 0
        assert statuses() == {"FINISHED": 3}
    assert main([*HERE, "seed=4"]) == 0
    assert statuses() == {"FINISHED": 5}


@pytest.mark.slow
def test_killing_a_job_spares_its_neighbour_and_killing_a_joblib_worker_spares_the_sweep(tmp_path):
    words = [*scripted(tmp_path, "wait"), "seed=range(4)", "hydra.launcher.n_jobs=2"]
    with started([BIN / "hippa", *words], tmp_path) as sweep:
        until(lambda: len(waiting(tmp_path)) == 2)
        victim, neighbour = waiting(tmp_path)
        os.kill(victim, signal.SIGKILL)
        until(lambda: len(waiting(tmp_path)) == 3 and statuses() == {"FAILED": 1, "RUNNING": 2})
        psutil.Process(neighbour).parent().kill()
        until(lambda: len(waiting(tmp_path)) == 4)
        Path("go").touch()
        output = sweep.communicate(timeout=120)[0]
    assert sweep.returncode == 1, output
    assert statuses() == {"FAILED": 3, "FINISHED": 1}, output


@pytest.mark.parametrize("key", ["backend=multiprocessing", "timeout=2"])
@pytest.mark.slow
def test_joblibs_keys_have_their_meaning(tmp_path, key):
    act = "wait" if "timeout" in key else "none"
    words = [*scripted(tmp_path, f"first,{act}"), "hydra.launcher.n_jobs=2", f"hydra.launcher.{key}"]
    code, output = run_hippa(tmp_path, *words, "hydra.launcher.verbose=1")
    if "timeout" in key:
        assert code == 1
        assert "hydra.launcher.timeout" in output
        assert not statuses()["RUNNING"]
    else:
        assert code == 0
        assert "MultiprocessingBackend" in output
        assert statuses() == {"FINISHED": 2}


@pytest.mark.parametrize("optimizer", ["adam", "adam_cosine", "irls", "subgd"])
@pytest.mark.parametrize("steps", [1, 10, 37])
@pytest.mark.slow
def test_an_annealed_loss_keeps_to_the_budget(small_trial, optimizer, steps):
    overrides = "loss=welsch_annealed", "stop.rel_error=null", f"optimizer.max_steps={steps}"
    result, _ = small_trial(f"optimizer={optimizer}", *overrides).run()
    assert result.grad_evals == steps or (optimizer == "irls" and result.grad_evals < steps)

"""What a job's own code can do with MLflow, with the store in reach and without."""

import os
from pathlib import Path

import mlflow
import pytest
from mlflow.exceptions import MlflowException
from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

from hippa.cli import main
from hippa.study.results import Study
from hippa.tracking.job_log import JobLog
from hippa.tracking.reader import read_runs
from processes import BIN, run_hippa, runs_in, started, statuses, until, waiting

pytestmark = pytest.mark.usefixtures("store")
PARENT = "mlflow.parentRunId"
TESTS = str(Path(__file__).parents[1])


@pytest.fixture(params=["in reach", pytest.param("out of reach", marks=pytest.mark.slow)])
def reach(request, monkeypatch):
    if request.param == "out of reach":
        monkeypatch.setattr(JobLog, "can_reach_store", lambda log: False)


def words(how, *more):
    Path("mine/data").mkdir(parents=True, exist_ok=True)
    Path("mine/data/calls.yaml").write_text("{_target_: callers.data, how: plain}")
    return ["train", "-m", "-cd", "mine", "data=calls", f"data.how={how}", "optimizer.max_steps=2", *more]


def sweep(how, *more):
    """The runs by their names. A job's is known by what its code does."""
    assert main(words(how, "hydra/launcher=basic", *more)) == 0
    assert set(statuses()) == {"FINISHED"}
    return {run.data.params.get("data.how", run.info.run_name): run for run in runs_in()}


def logged(run):
    return {key: value for key, value in run.data.metrics.items() if key in ("first", "second", "third")}


@pytest.mark.slow
def test_blocks_threads_and_clients_log_to_the_jobs_one_run(reach, store):
    runs = sweep("block,thread,client", "seed=0,1")
    assert statuses() == {"FINISHED": 6}
    for run in runs_in():
        how = run.data.params["data.how"]
        assert run.info.run_name == f"hippa sqc data.how={how} seed={run.data.params['seed']}"
        expected = {"block": {"second": 2, "third": 3}, "thread": {"second": 7}, "client": {}}[how]
        assert logged(run) == {"first": 1, **expected}
    assert runs["block"].data.tags["stage"] == "data"
    assert len(store.client().get_metric_history(runs["thread"].info.run_id, "second")) == 8


def test_new_runs_are_its_children_and_no_part_of_a_report(reach, store):
    runs = sweep("nested")
    names = {run.info.run_id: name for name, run in runs.items()}
    assert {name: names.get(run.data.tags.get(PARENT)) for name, run in runs.items()} == {
        "nested": None,
        "outer": "nested",
        "inner": "outer",
        "named": "nested",
        "left open": "nested",
    }
    assert logged(runs["nested"]) == {"first": 1}
    assert runs["named"].data.params == {"fold": "1"}
    assert [file.path for file in store.client().list_artifacts(runs["inner"].info.run_id)] == ["note.txt"]
    assert len(read_runs(store, None)[1]) == 1


@pytest.mark.slow
def test_autologging_and_a_chosen_experiment_end_with_their_job(reach, store, capsys):
    runs = sweep("autolog,experiment,fit,plain")
    assert len(runs_in()) == 5
    assert [name for name, run in runs.items() if "training_score" in run.data.metrics] == ["autolog"]
    assert logged(runs["experiment"]) == logged(runs["plain"]) == {"first": 1}
    assert runs["elsewhere"].info.experiment_id == store.experiments()["other"]
    assert runs["elsewhere"].data.tags[PARENT] == runs["experiment"].info.run_id
    assert "does not move a job's run" in capsys.readouterr().err
    assert mlflow.active_run() is None


def test_what_has_one_of_our_names_is_stored_beside_ours(reach, store, capsys):
    run = sweep("ours")["ours"]
    assert (run.data.params["user.loss.tau"], run.data.params["user.dtype"]) == ("1.0", "half")
    assert run.data.params["dtype"] == "float32"
    assert "user.seed" not in run.data.params  # It said what we say.
    assert run.data.metrics["test_r2"] < 1 < run.data.metrics["user.test_r2"]
    assert run.data.tags["setting"] != run.data.tags["user.setting"] == "mine"
    assert run.info.run_name == "hippa sqc seed=0"
    folder = Path(store.client().download_artifacts(run.info.run_id, "", "."))
    assert (folder / "user/config.yaml").read_text() == "mine" != (folder / "config.yaml").read_text()
    assert "stored as user.loss.tau" in capsys.readouterr().err


@pytest.mark.slow
def test_a_logged_param_splits_no_seeds(reach, store):
    sweep("described", "seed=0,1,2", "loss=mse,huber")
    assert len({run.data.params["data.draw"] for run in runs_in()}) == 3
    study = Study(*read_runs(store, None))
    assert study.axes == ["loss"]
    assert [len(cell.runs) for cell in study.cells] == [3, 3]


@pytest.mark.slow
def test_a_process_that_the_job_starts_logs_to_a_child(reach):
    runs = sweep("process")
    job_run, (child,) = runs.pop("process"), runs.values()
    assert child.data.tags[PARENT] == job_run.info.run_id
    assert logged(child) == {"first": 1}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # MLflow remarks on the pickle.
def test_a_logged_model_loads_from_the_run(reach):
    run = sweep("model")["model"]
    assert mlflow.pyfunc.load_model(f"runs:/{run.info.run_id}/doubles").predict([4]) == [8]


@pytest.mark.slow
def test_joblibs_workers_do_not_outlast_the_job_that_started_them():
    sweep("workers", "seed=0,1")
    children = [run for run in runs_in() if PARENT in run.data.tags]
    assert len(children) == len({run.data.tags[PARENT] for run in children}) == 2


@pytest.mark.slow
def test_each_jobs_trace_is_kept_or_else_the_loss_is_told(store, monkeypatch, capsys):
    sweep("trace", "loss=mse,huber")
    assert len(store.client().search_traces(locations=[store.open_experiment("hippa")])) == 2
    monkeypatch.setattr(JobLog, "can_reach_store", lambda log: False)
    sweep("trace")
    assert "traces were not kept" in capsys.readouterr().err


@pytest.mark.slow
def test_a_job_reads_earlier_runs():
    sweep("plain", "tracking.experiment=earlier")
    assert logged(sweep("reads")["reads"]) == {"first": 2}


@pytest.mark.slow
def test_a_store_that_fails_a_jobs_call_costs_nothing(monkeypatch):
    def fail(*_):
        raise MlflowException("Connection refused")

    monkeypatch.setattr(SqlAlchemyStore, "log_metric", fail)
    assert logged(sweep("block")["block"]) == {"first": 1, "second": 2, "third": 3}


@pytest.mark.slow
def test_a_block_cannot_finish_the_run_of_a_job_that_is_then_killed(tmp_path):
    with started([BIN / "hippa", *words("dies")], tmp_path, PYTHONPATH=TESTS) as process:
        until(lambda: waiting(tmp_path))
        os.killpg(process.pid, 9)
    assert statuses() == {"RUNNING": 2}
    Path("go").touch()
    code, output = run_hippa(tmp_path, *words("dies", "resume=true"), PYTHONPATH=TESTS)
    assert code == 0, output
    assert statuses() == {"KILLED": 2, "FINISHED": 1}


@pytest.mark.slow
def test_autologging_that_a_module_turns_on_serves_each_job_of_its_parts_and_no_other(tmp_path):
    sweep_words = words("fit", "seed=0,1", "hydra.launcher.n_jobs=1")
    Path("mine/eager.py").write_text(
        "import mlflow\nfrom callers import data\n"
        "mlflow.set_experiment('other')\nmlflow.sklearn.autolog(log_models=False, silent=True)"
    )
    sweep_words[4:6] = ["data=calls,digits"]
    Path("mine/data/calls.yaml").write_text("{_target_: eager.data, how: fit}")
    code, output = run_hippa(tmp_path, *sweep_words, PYTHONPATH=TESTS)
    assert code == 0, output
    found = sorted((run.data.params["data"], "training_score" in run.data.metrics) for run in runs_in())
    assert found == [("calls", True)] * 2 + [("digits", False)] * 2

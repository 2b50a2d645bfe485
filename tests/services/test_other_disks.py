"""Workers that cannot see the sweep's folder, since a mount hides it from them. That needs root."""

import os
import signal
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import psutil
import pytest

from hippa.maps import load_map
from hippa.tracking.store import Store
from processes import BIN, TINY, free_port, run_hippa, runs_in, started, statuses, until

PARTS = """
import os, signal, time
from pathlib import Path
import mlflow
from hydra.core.hydra_config import HydraConfig

class Solver:
    def __init__(self, act, meeting):
        self.act, self.meeting = act, Path(meeting)

    def iterate(self, problem, x):
        with mlflow.start_run(nested=True):
            mlflow.log_metric("inner", 1)
        mlflow.log_metric("rate", rate := float(Path(__file__).with_name("rate.txt").read_text()))
        Path(HydraConfig.get().runtime.output_dir, "note.txt").write_text(self.act)
        if self.act == "raise":
            raise RuntimeError("boom")
        if self.act == "die":
            os.kill(os.getpid(), signal.SIGKILL)
        if self.act == "kill_worker":
            os.kill(os.getppid(), signal.SIGKILL)
            time.sleep(60)
        if self.act == "wait":
            (self.meeting / f"waiting-{os.getpid()}").touch()
            while not (self.meeting / "go").exists():
                time.sleep(0.05)
        yield x - rate * problem.evaluate(x).gradient
        return "max_steps"
"""
# It runs each job in a process from which the folder of the store and the spool is hidden.
PLUGIN = """
import pickle, subprocess, sys
import cloudpickle
from hydra.core.singleton import Singleton
from hydra.core.utils import run_job, setup_globals
from hydra.plugins.launcher import Launcher

def run(state, context, function, config):
    Singleton.set_state(state)
    setup_globals()
    return run_job(function, config, "hydra.sweep.dir", "hydra.sweep.subdir", context, False)

class Far(Launcher):
    def setup(self, *, hydra_context, task_function, config):
        self.context, self.function, self.config = hydra_context, task_function, config

    def launch(self, job_overrides, initial_job_idx):
        returns = []
        for number, overrides in enumerate(job_overrides, initial_job_idx):
            config = self.context.config_loader.load_sweep_config(self.config, list(overrides))
            config.hydra.job.id = config.hydra.job.num = number
            call = cloudpickle.dumps((Singleton.get_state(), self.context, self.function, config))
            hidden = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs none store && exec "$@"', "sh"]
            output = subprocess.check_output([*hidden, sys.executable, __file__], input=call)
            returns.append(pickle.loads(output))
        return returns

if __name__ == "__main__":
    sys.stdout.buffer.write(cloudpickle.dumps(run(*pickle.load(sys.stdin.buffer))))
"""


@pytest.fixture(scope="module")
def hidden(tmp_path_factory):
    return tmp_path_factory.mktemp("hidden")


@pytest.fixture(autouse=True)
def home(isolated, hidden, tmp_path, monkeypatch):
    """The sweep's working directory, with its store, its spool, its -cd folder and its input."""
    home = hidden / tmp_path.name
    (home / "mine/optimizer").mkdir(parents=True)
    (home / "mine/far_parts.py").write_text(PARTS)
    (home / "mine/rate.txt").write_text("0.5")
    (home / "mine/optimizer/own.yaml").write_text(
        f"{{_target_: far_parts.Solver, act: none, meeting: {tmp_path}}}"
    )
    source = np.random.default_rng(0).normal(size=(80, 4))
    np.savez(home / "pairs.npz", source=source, target=np.tanh(source))
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{home}/store/mlflow.db")
    return home


@contextmanager
def dask_cluster(folder, hidden, *worker_options):
    address = f"tcp://127.0.0.1:{free_port()}"
    quiet = ["--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    hiding = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs none "$0" && exec "$@" 2>> dask.log', hidden]
    worker = ["worker", address, "--host=127.0.0.1", f"--local-directory={folder}/scratch", *worker_options]
    with ExitStack() as stack:
        scheduler = stack.enter_context(
            started([*hiding, BIN / "dask", "scheduler", f"--host={address}", *quiet], folder)
        )
        stack.enter_context(started([*hiding, BIN / "dask", *worker, *quiet], folder))
        yield (
            scheduler,
            ["hydra/launcher=dask", f"hydra.launcher.address={address}", "hydra.launcher.timeout=90"],
        )


@pytest.fixture(scope="module")
def cluster_folder(tmp_path_factory):
    return tmp_path_factory.mktemp("cluster")


@pytest.fixture(scope="module")
def dask(cluster_folder, hidden):
    """One worker of two threads, which Dask restarts when it dies."""
    with dask_cluster(cluster_folder, hidden, "--nworkers=1", "--nthreads=2") as (_, words):
        yield words


def own(acts):
    return ["train", "-m", "-cd", "mine", "optimizer=own", f"optimizer.act={acts}", *TINY]


def jobs(uri=None):
    return [run for run in runs_in(uri) if "seed" in run.data.params]


def waiting(folder):
    return [psutil.Process(int(path.name.removeprefix("waiting-"))) for path in folder.glob("waiting-*")]


def numbers(uri=None):
    found = {}
    for run in jobs(uri):
        weight = load_map(Path(run.info.artifact_uri.removeprefix("file://"))).weight
        metrics = run.data.metrics | {"solve_seconds": 0}
        found[run.info.run_name] = (run.data.params, run.data.tags["setting"], metrics, weight.tolist())
    return found


def test_a_sweep_has_the_numbers_of_a_local_one_and_its_files_come_back(dask, home, cluster_folder):
    sweep = [
        "train",
        "-m",
        "-cd",
        "mine",
        "optimizer=hippa,own",
        "seed=0,1",
        "data=files",
        "data.source=pairs.npz",
    ]
    code, output = run_hippa(home, *sweep, *dask, "hydra.sweep.dir=out")
    assert code == 0, output
    local = f"sqlite:///{home}/local/mlflow.db"
    assert run_hippa(home, *sweep, f"tracking.uri={local}")[0] == 0
    assert len(numbers()) == 4
    assert numbers() == numbers(local)
    assert statuses() == statuses(local) == {"FINISHED": 6}  # With the two children.
    assert (home / "out/3/note.txt").read_text() == "none"
    assert not list(cluster_folder.glob("scratch/**/hippa-*"))
    assert "4 finished before" in run_hippa(home, *sweep, "resume=true")[1]

    (home / "mine/far_parts.py").write_text(PARTS.replace('"rate", rate', '"edited", rate'))
    assert run_hippa(home, *own("none"), *dask)[0] == 0
    assert "edited" in jobs()[0].data.metrics


def test_a_killed_worker_loses_nothing(dask, home, tmp_path):
    with started([BIN / "hippa", *own("first,wait,last"), *dask], home) as sweep:
        until(lambda: waiting(tmp_path) and statuses()["FINISHED"] == 4)
        waiting(tmp_path)[0].parent().kill()
        until(lambda: len(list(tmp_path.glob("waiting-*"))) == 2)
        newest = max(tmp_path.glob("waiting-*"), key=lambda path: path.stat().st_mtime)
        os.kill(int(newest.name.removeprefix("waiting-")), signal.SIGKILL)  # The job's own process.
        until(lambda: len(list(tmp_path.glob("waiting-*"))) == 3)
        (tmp_path / "go").touch()
        output = sweep.communicate(timeout=120)[0]
    assert sweep.returncode == 0, output
    assert sorted(run.data.params["optimizer.act"] for run in jobs()) == ["first", "last", "wait"]
    assert statuses() == {"FINISHED": 6}


def test_a_job_that_fails_or_crashes_costs_only_itself(dask, home):
    code, output = run_hippa(home, *own("raise,die,none"), *dask)
    assert code == 1
    assert "boom" in output
    assert "signal 9" in output
    endings = {run.data.params["optimizer.act"]: run.info.status for run in jobs()}
    assert endings == {"raise": "FAILED", "die": "FAILED", "none": "FINISHED"}


def test_ctrl_c_ends_the_jobs_on_the_workers(dask, home, tmp_path):
    with started([BIN / "hippa", *own("wait"), "seed=range(4)", *dask], home) as sweep:
        processes = until(lambda: len(waiting(tmp_path)) == 2 and waiting(tmp_path))
        sweep.send_signal(signal.SIGINT)
        output = sweep.communicate(timeout=60)[0]
    assert "resume=true" in output
    assert "Traceback" not in output
    assert not psutil.wait_procs(processes, timeout=30)[1]
    assert run_hippa(home, *own("none"), *dask)[0] == 0
    assert len(list(tmp_path.glob("waiting-*"))) == 2  # No queued job of the first sweep has started since.


def test_a_file_that_is_not_sent_and_is_not_there_is_found_missing_before_any_job(dask, home):
    words = "train", "-m", "data=files", "data.source=pairs.npz", "hydra.launcher.max_upload_mb=0.001"
    code, output = run_hippa(home, *words, *dask)
    assert code == 1
    assert "the workers need a copy" in output
    assert not Store().experiments()


def test_one_thread_is_enough_and_no_deadly_job_or_dead_scheduler_hangs(home, hidden, tmp_path, monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES", "0")
    with dask_cluster(tmp_path, hidden, "--nworkers=1", "--nthreads=1") as (scheduler, dask):
        code, output = run_hippa(home, *own("kill_worker"), *dask)
        assert code == 1
        assert "Each Dask worker that ran it died" in output
        with started([BIN / "hippa", *own("wait"), *dask], home) as sweep:
            until(lambda: waiting(tmp_path))
            os.killpg(scheduler.pid, signal.SIGKILL)
            output = sweep.communicate(timeout=240)[0]
    assert sweep.returncode == 1
    assert "resume=true" in output
    assert "Traceback" not in output, output


def test_another_launcher_plugin_gets_its_results_back_too(home):
    (home / "plugins/hydra_plugins").mkdir(parents=True)
    (home / "plugins/hydra_plugins/far_launcher.py").write_text(PLUGIN)
    (home / "mine/hydra/launcher").mkdir(parents=True)
    (home / "mine/hydra/launcher/far.yaml").write_text("_target_: hydra_plugins.far_launcher.Far")
    code, output = run_hippa(home, *own("none,raise"), "hydra/launcher=far", PYTHONPATH="plugins")
    assert code == 1
    assert "boom" in output
    assert {(run.info.status, run.data.metrics["rate"]) for run in jobs()} == {
        ("FINISHED", 0.5),
        ("FAILED", 0.5),
    }

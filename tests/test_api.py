"""`hippa.run`, `hippa.results` and `hippa.curves`, in a script and in a real Jupyter kernel."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from jupyter_client.manager import run_kernel

import hippa
from hippa.errors import InputError
from hippa.tracking.reader import read_runs
from manual import blocks
from processes import TINY, scripted, started, statuses, until, waiting

CALLER = f"""
import json, logging, os, signal, sys, warnings
import hydra, hippa
from hydra.core.global_hydra import GlobalHydra

def state():
    loggers = [logging.getLogger(name) for name in (None, "urllib3", "alembic", "mlflow")]
    return [
        dict(os.environ), os.getcwd(), list(sys.path), list(sys.argv), GlobalHydra.instance().hydra,
        [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)],
        [(logger.level, list(logger.handlers)) for logger in loggers],
    ]

logging.basicConfig(filename="mine.log", filemode="w", level=logging.INFO)
with hydra.initialize(version_base="1.3"):
    before = state()
    runs = hippa.run("seed=1,0", "hydra/launcher=basic", *{TINY})
    again = hippa.run("seed=0,2", "resume=true", "hydra/launcher=basic", *{TINY})
    stored, curves = hippa.results("hippa"), hippa.curves("hippa")
    assert state() == before
logging.info("still logging")
assert not {{"mlflow", "torch"}} & sys.modules.keys()
frames = [frame[["run_id", "seed", "rel_error"]].values.tolist() for frame in (runs, again, stored, curves)]
json.dump(frames, open("frames.json", "w"))
"""


def test_importing_hippa_and_naming_the_functions_loads_nothing_heavy():
    code = "import hippa, sys; hippa.run, hippa.results; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "hippa.api" in loaded
    assert not {"hydra", "matplotlib", "mlflow", "numpy", "pandas", "torch"}.intersection(loaded)


@pytest.mark.slow
def test_they_return_the_stores_values_and_leave_the_callers_state_alone(store):
    store.open_experiment("hippa")
    Path("caller.py").write_text(CALLER)
    subprocess.run([sys.executable, "caller.py"], check=True)
    runs, again, stored, curves = json.loads(Path("frames.json").read_text())
    expected = read_runs(store, "hippa")[1]
    assert stored == [[run.run_id, int(run.params["seed"]), run.metrics["rel_error"]] for run in expected]
    assert (runs, again) == (stored[:2], stored[1:])
    assert [row[2] for row in curves] == [
        value for run in expected for value in run.history("rel_error").values()
    ]
    assert "still logging" in Path("mine.log").read_text()


@pytest.mark.slow
def test_mistakes_and_failures_are_ordinary_exceptions(store, tmp_path, monkeypatch):
    with pytest.raises(TypeError, match="must be a string"):
        hippa.run(["seed=1"])
    with pytest.raises(InputError, match="huber"):
        hippa.run("loss=hubr")
    with pytest.raises(InputError, match="no experiment 'nothing'"):
        hippa.results("nothing")
    store.open_experiment("hippa")
    *_, optimizer, acts = scripted(tmp_path, "raise,none")[: -len(TINY)]
    monkeypatch.syspath_prepend(tmp_path)  # As in a notebook. The module in `config_dir` must win.
    Path("scripted.py").write_text("raise ImportError('the wrong module')")
    with pytest.warns(RuntimeWarning, match="1 of 2 jobs failed"):
        frame = hippa.run(optimizer, acts, "hydra/launcher=basic", *TINY, config_dir=tmp_path / "mine")
    assert frame["outcome"].tolist() == ["failed", "missed_target"]
    with pytest.raises(RuntimeError, match="boom"):
        hippa.run(optimizer, "optimizer.act=raise", *TINY, config_dir="mine")


@pytest.mark.slow
@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_a_sweep_ends_with_its_caller(ending, store, tmp_path):
    store.open_experiment("hippa")
    words = [*scripted(tmp_path, "wait")[1:], "hydra/launcher=basic"]
    # A test run in the background inherits an ignored SIGINT.
    code = f"import hippa, signal; signal.signal(2, signal.default_int_handler); hippa.run(*{words})"
    with started([sys.executable, "-c", code], tmp_path) as caller:
        until(lambda: waiting(tmp_path))
        os.kill(caller.pid, ending)
        output = caller.communicate(timeout=60)[0]
        until(lambda: statuses() == {"KILLED": 1})
    assert ("KeyboardInterrupt" in output) == (ending == signal.SIGINT)


@pytest.mark.slow
def test_the_manuals_notebook_runs_in_jupyter_and_draws_its_plot(store, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    store.open_experiment("hippa")
    messages = []
    with run_kernel() as kernel:
        for cell in blocks("docs/python.md", "python"):
            reply = kernel.execute_interactive(cell, timeout=300, output_hook=messages.append)
            assert reply["content"]["status"] == "ok", reply["content"]
    assert any("image/png" in message["content"].get("data", {}) for message in messages)
    assert any("rel_error" in message["content"].get("text", "") for message in messages)

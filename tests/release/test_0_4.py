"""What version 0.4 (commit 6acbc35) wrote and offered must keep working. See make_0_4.py for the archive.

The archive is a project that was made in another folder, so these tests also open one that has moved.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import hippa
from hippa.cli import main
from hippa.maps import load_map
from hippa.tracking.reader import read_runs
from hippa.tracking.store import Store
from processes import run_hippa
from releases import assert_names_take_their_arguments, assert_options_and_keys_remain, unpack

HERE = ["train", "-m", "hydra/launcher=basic"]


@pytest.fixture(autouse=True)
def released(isolated, tmp_path, monkeypatch):
    unpack("hippa-0.4.tar.xz", tmp_path)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path}/mlruns/mlflow.db")


def sweeps():
    return json.loads(Path("sweeps.json").read_text())


def test_its_public_names_take_their_arguments():
    assert_names_take_their_arguments(Path("public_names.json"))


def test_its_targets_import_and_its_options_and_keys_remain():
    assert_options_and_keys_remain(Path("conf"))


def test_its_students_maps_open():
    source, opened = pd.read_csv("source.csv").to_numpy(), 0
    for run in read_runs(Store(), "students")[1]:
        student = load_map(Path("mlruns/artifacts", run.run_id, "artifacts/map.npz"))
        np.testing.assert_allclose(student(source), np.load(f"mapped-{run.run_id}.npy"), atol=1e-5)
        opened += student.kind == "module"
    assert opened == 2


@pytest.mark.parametrize("model", ["affine", "orthogonal", "kernel"])
def test_its_adapters_open_with_every_array(model):
    assert main(["apply", model, "source.csv", "--out", "again.npy"]) == 0
    np.testing.assert_allclose(np.load("again.npy"), np.load(f"{model}.npy"), atol=1e-8)
    hippa.RobustAligner.load(model).save("again.npz")
    with np.load(f"{model}/adapter.npz") as before, np.load("again.npz") as after:
        for name in before:
            np.testing.assert_array_equal(after[name], before[name], err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize(("experiment", "count"), [("hippa", 4), ("students", 2), ("rates", 4), ("caps", 4)])
def test_resume_knows_its_runs(experiment, count, capsys):
    assert (
        main([*HERE, f"tracking.experiment={experiment}", *sweeps()[experiment].split(), "resume=true"]) == 0
    )
    assert f"{count} finished before, 0 to run" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize(("tuning", "form"), [("rates", "presets"), ("caps", "winners")])
def test_both_forms_of_its_selected_studies_run_and_are_selected_again(tuning, form):
    # In a new process, which cannot have imported the user's loss already.
    confirm = ["train", "-cd", f"picked_{tuning}", "experiment=selected", "hydra/launcher=basic"]
    code, output = run_hippa(".", *confirm, "seed=1,2,3", "resume=true")
    assert code == 0, output
    assert "4 finished before, 2 to run" in output
    assert main(["select", "--experiment", tuning, "--by", "val_median_error", "--out", "again"]) == 0
    new, old = (
        yaml.safe_load(Path(folder, "experiment/selected.yaml").read_text())["study"]
        for folder in ("again", f"picked_{tuning}")
    )
    assert new[form] == old[form]
    assert main(["report"]) == 0
    assert pd.read_csv(f"report/{tuning}_selected-summary.csv")["seeds"].tolist() == [3, 3]


@pytest.mark.slow
def test_a_run_with_a_users_loss_is_repeated():
    original = next(run for run in read_runs(Store(), "caps")[1] if run.params["loss"] == "geman")
    code, output = run_hippa(".", "rerun", original.run_id)
    assert code == 0, output
    repeat = read_runs(Store(), "caps")[1][-1]
    assert repeat.tags["setting"] == original.tags["setting"]
    assert repeat.metrics["test_r2"] == pytest.approx(original.metrics["test_r2"], abs=1e-4)


@pytest.mark.slow
def test_its_reports_keep_their_files_columns_and_values():
    assert main(["report", "--experiment", *sweeps(), "--out", "again"]) == 0
    assert {path.name for path in Path("report").iterdir()} < {path.name for path in Path("again").iterdir()}
    for path in Path("report").glob("*.csv"):
        old, new = pd.read_csv(path), pd.read_csv(Path("again", path.name))
        assert set(old.columns) <= set(new.columns), path
        ranks = pd.read_csv(path.with_stem(f"{path.stem.partition('-')[0]}-ranking"))["rank"]
        if ranks.duplicated().any() and path.stem.endswith(("ranking", "paired")):
            continue  # The next metric now breaks that tie.
        # The ranking's intervals were too narrow.
        kept = [name for name in old if "ranking" not in path.name or not name.endswith((" low", " high"))]
        if "paired" in path.name:  # Comparisons across hyperparameters now come before its rows.
            new = new.tail(len(old)).reset_index(drop=True)
        pd.testing.assert_frame_equal(new[kept], old[kept], obj=path.name)


def test_its_runs_can_be_read_in_python():
    frame, summary = hippa.results("ratios"), pd.read_csv("report/ratios-summary.csv")
    means = frame.groupby(["loss", "corruption.ratio"])["rel_error"].mean()
    np.testing.assert_allclose(means, summary["rel_error mean"])

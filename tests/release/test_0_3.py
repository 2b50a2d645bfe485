"""What version 0.3 (commit a5c54f4) wrote and offered must keep working. See make_0_3.py for the archive."""

import json
import pickle
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest

from hippa import RobustAligner
from hippa.cli import main
from hippa.maps import load_map
from hippa.tracking.store import Store
from processes import runs_in
from releases import assert_names_take_their_arguments, assert_options_and_keys_remain, unpack

MODELS = ["affine", "orthogonal", "kernel"]
HERE = ["train", "-m", "hydra/launcher=basic"]


@pytest.fixture(autouse=True)
def released(isolated, tmp_path, monkeypatch):
    unpack("hippa-0.3.tar.xz", tmp_path)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path}/mlruns/mlflow.db")


def overrides_of(experiment):
    return json.loads(Path("sweeps.json").read_text())[experiment].split()


def runs_of(experiment):
    return Store().client().search_runs([Store().open_experiment(experiment)])


def test_its_public_names_take_their_arguments():
    assert_names_take_their_arguments(Path("public_names.json"))


def test_its_targets_import_and_its_options_and_keys_remain():
    assert_options_and_keys_remain(Path("conf"))


@pytest.mark.parametrize(
    ("experiment", "count"), [("models", 10), ("presets", 2), ("unpaired", 1), ("hippa", 2), ("real", 2)]
)
@pytest.mark.slow
def test_resume_knows_its_runs(experiment, count, capsys):
    assert main([*HERE, f"tracking.experiment={experiment}", *overrides_of(experiment), "resume=true"]) == 0
    assert f"{count} finished before, 0 to run" in capsys.readouterr().out


@pytest.mark.slow
def test_a_report_groups_its_runs_with_new_ones():
    again = [*overrides_of("models"), "model=affine,kernel", "weighting=agreement", "seed=1"]
    overrides = {override.partition("=")[0]: override for override in again}.values()
    assert main([*HERE, "tracking.experiment=models", *overrides]) == 0
    assert main(["report", "--experiment", "models"]) == 0
    assert sorted(pd.read_csv("report/models-summary.csv")["seeds"]) == [1] * 8 + [2] * 2


@pytest.mark.parametrize("name", ["hippa sqc agreement", "hippa mlp sqc", "hippa cnn sqc"])
@pytest.mark.slow
def test_its_runs_can_be_repeated(name):
    (original,) = [run for run in runs_of("models") if run.info.run_name == f"{name} seed=0"]
    assert main(["rerun", original.info.run_id]) == 0
    repeat = runs_in()[0]
    assert repeat.data.tags["setting"] == original.data.tags["setting"]
    assert repeat.data.metrics["test_r2"] == pytest.approx(original.data.metrics["test_r2"], abs=0.01)


def test_the_map_of_each_of_its_runs_opens():
    source, paths = pd.read_csv("source.csv").to_numpy(), list(Path("mlruns").rglob("map.npz"))
    assert {load_map(path).kind for path in paths} == {"affine", "kernel", "module"}
    for path in paths:
        np.testing.assert_allclose(
            load_map(path)(source), np.load(f"mapped-{path.parents[1].name}.npy"), atol=1e-5
        )


@pytest.mark.parametrize("model", MODELS)
def test_its_adapters_open_whole(model):
    frame, expected = pd.read_csv("source.csv"), np.load(f"{model}.npy")
    for adapter in (model, f"{model}-estimator.npz"):
        assert main(["apply", adapter, "source.csv", "--out", "again.npy"]) == 0
        np.testing.assert_allclose(np.load("again.npy"), expected, atol=1e-8)
        RobustAligner.load(adapter).save("again.npz")
        aligner = RobustAligner.load("again.npz")
        np.testing.assert_allclose(aligner.predict(frame), expected, atol=1e-8)
        assert aligner.orthogonal == (model == "orthogonal")
        before, after = np.load(f"{model}/adapter.npz"), np.load("again.npz")
        for name in set(before) - {"source_columns", "kind"}:
            np.testing.assert_allclose(after[name], before[name], atol=1e-8)
    np.testing.assert_allclose(mlflow.pyfunc.load_model(f"{model}/model").predict(frame), expected, atol=1e-8)


@pytest.mark.parametrize("model", MODELS)
def test_its_pickled_estimators_predict_and_save(model):
    aligner = pickle.loads(Path(f"{model}-estimator.pickle").read_bytes())
    aligner.save("again.npz")
    for fitted in (aligner, RobustAligner.load("again.npz")):
        np.testing.assert_allclose(
            fitted.predict(pd.read_csv("source.csv")), np.load(f"{model}.npy"), atol=1e-8
        )


def assert_contains(new, released):
    if not isinstance(released, dict):
        assert new == pytest.approx(released)
        return
    for key, value in released.items():
        assert_contains(new[key], value)


def test_its_evaluation_keeps_its_keys_and_their_values():
    files = (
        "--corpus source.csv --old-queries old_queries.npy --queries queries.npy --new-corpus new_corpus.npy"
    )
    assert main(["evaluate", "kernel", *files.split(), "--qrels", "qrels.txt", "--out", "again"]) == 0
    new, released = (
        json.loads(Path(folder, "evaluation.json").read_text()) for folder in ("again", "verdict")
    )
    assert new["verdict"].startswith(released.pop("verdict"))
    # One more document is known, by its new vector.
    assert new["seen_share"] == pytest.approx(released.pop("seen_share") + 1 / released["documents"])
    assert_contains(new, released)


@pytest.mark.parametrize("model", MODELS)
def test_the_flagged_pairs_of_its_adapters_have_the_only_fault_that_it_knew(model):
    aligner = RobustAligner.load(model)
    is_flagged = aligner.mismatch_probability_ > 0.5
    assert is_flagged.any()
    assert aligner.fault_.tolist() == ["mismatch" if flag else "" for flag in is_flagged]

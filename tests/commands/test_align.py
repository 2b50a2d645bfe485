import csv
import json
import subprocess
import sys

import mlflow
import numpy as np
import pandas as pd
import pytest

from hippa import RobustAligner
from hippa.cli import main
from hippa.tracking.reader import read_runs
from hippa.tracking.store import Store

RNG = np.random.default_rng(0)
X = RNG.normal(size=(400, 12))
CLEAN = X @ RNG.normal(size=(12, 16)) + 0.3 * RNG.normal(size=(400, 16))
Y = np.r_[np.roll(CLEAN[:100], 50, 0), CLEAN[100:]]
IDS = ["=1+1", *(f"{row:04}" for row in range(1, 400))]
SOURCE = "${oc.env:HOME}, é=(1) <b>.parquet"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("align")
    pd.DataFrame({"id": IDS, "v": list(X)}).to_parquet(folder / SOURCE)
    pd.DataFrame(Y, pd.Index(IDS, name="id")).iloc[::-1].to_csv(folder / "y.csv")
    assert align(folder, SOURCE, "y.csv") == 0
    return folder


def store_of(folder):
    return Store(f"sqlite:///{folder}/store/mlflow.db")


def align(folder, *names, options=()):
    paths = [str(folder / name) for name in names]
    return main(
        ["align", *paths, "--out", str(folder / "out"), "--tracking-uri", store_of(folder).uri, *options]
    )


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_it_leaves_the_estimators_fit_the_pairs_and_a_page(folder):
    adapter, expected = np.load(folder / "out/adapter.npz"), RobustAligner().fit(X, Y)
    np.testing.assert_allclose(X @ adapter["weight"].T + adapter["bias"], expected.predict(X), atol=1e-10)
    assert RobustAligner.load(folder / "out").mismatch_fraction_ == pytest.approx(0.25, abs=0.005)
    with (folder / "out/pairs.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["flagged"] for row in rows] == ["1"] * 100 + ["0"] * 300
    scores = [float(row["score"]) for row in rows]
    assert max(scores[:100]) < min(scores[100:])
    assert (rows[0]["id"], rows[0]["partner_id"], rows[0]["partner_row"]) == ("'=1+1", "0050", "349")
    page = (folder / "out/index.html").read_text()
    assert min(float(row["suspicion"]) for row in rows[:100]) > max(
        float(row["suspicion"]) for row in rows[100:]
    )
    assert float(rows[0]["partner_score"]) > 0.3
    assert rows[-1]["partner_score"] == ""
    assert "hippa evaluate" in page
    assert "does clearly better" not in page
    assert "About 25.0%" in page
    assert "&lt;b&gt;" in page
    assert "<b>" not in page
    (run,) = read_runs(store_of(folder), "align")[1]
    assert run.status == "FINISHED"
    assert run.params["data.source"] == str(folder / SOURCE)
    assert run.metrics["hippa_r2_trusted"] > 0.98 > run.metrics["ridge_r2_trusted"]


def test_the_page_says_which_faults_were_looked_for(folder):
    page = (folder / "out/index.html").read_text()
    assert "Looked for: gross outliers, mismatched pairs, zero or repeated sources" in page
    assert "rows that follow a second map" in page
    assert "did not allow" not in page


@pytest.mark.slow
def test_each_fault_is_named_in_the_terminal_on_the_page_and_for_each_row(tmp_path, capsys):
    source, target = X.copy(), CLEAN.copy()
    target[:100] = target[:100, ::-1]
    source[100:160] *= 5
    source[160:164] = 0
    np.savez(tmp_path / "pairs.npz", source=source, target=target)
    assert align(tmp_path, "pairs.npz") == 0
    faults = pd.read_csv(tmp_path / "out/pairs.csv", keep_default_na=False)["fault"].tolist()
    assert faults == ["second_map_target"] * 100 + ["rescaled_source"] * 60 + ["zero_source"] * 4 + [""] * 236
    assert RobustAligner.load(tmp_path / "out").fault_.tolist() == faults
    for text in ("".join(capsys.readouterr()), (tmp_path / "out/index.html").read_text()):
        assert "25% of the targets follow another map: are they from a second model?" in text
        assert "They only need normalizing" in text
        assert "1% of the sources are all zero" in text


@pytest.mark.slow
def test_a_narrow_target_is_told_which_faults_could_not_be_looked_for(tmp_path, capsys):
    np.savez(tmp_path / "pairs.npz", source=X, target=CLEAN[:, :2])
    assert align(tmp_path, "pairs.npz") == 0
    unsought = capsys.readouterr().out.partition("did not allow a search for: ")[2]
    assert "rows that follow a second map" in unsought


@pytest.mark.slow
def test_the_runs_model_loads_without_hippa(folder):
    store = store_of(folder)
    (run,) = store.client().search_runs([store.open_experiment("align")])
    code = (
        f"import sys, mlflow, numpy; sys.modules['hippa'] = None; mlflow.set_tracking_uri({store.uri!r}); "
        f"print(mlflow.pyfunc.load_model('runs:/{run.info.run_id}/model').predict(numpy.eye(12, "
        "dtype='f4')).tolist())"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, cwd=folder, check=True
    )
    np.testing.assert_allclose(
        json.loads(done.stdout), RobustAligner.load(folder / "out").predict(np.eye(12))
    )
    assert not [path for path in (folder / "out").rglob("*.pkl")]


def test_apply_maps_vectors_and_keeps_their_ids(folder, tmp_path, capsys):
    def apply(name):
        return main(["apply", str(folder / "out"), str(folder / name), "--out", str(tmp_path / "z.parquet")])

    assert apply(SOURCE) == 0
    assert apply("y.csv") == 1
    assert "takes 12 dimensions, and the vectors have 16" in capsys.readouterr().err
    mapped = pd.read_parquet(tmp_path / "z.parquet")
    assert mapped["id"].tolist() == IDS
    np.testing.assert_allclose(np.stack(mapped["vector"]), RobustAligner.load(folder / "out").predict(X))


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (Y.T, "transposed"),
        (Y[1:], "off by a row"),
        (np.where(Y[7, 3] == Y, np.nan, Y), "row 7"),
        (np.ones((2, 9000)), "limit"),
    ],
)
def test_a_failure_leaves_the_earlier_output(folder, target, message, capsys):
    before = contents(folder / "out")
    np.savez(folder / "bad.npz", source=X, target=target)
    assert align(folder, "bad.npz") == 1
    assert message in capsys.readouterr().err
    assert contents(folder / "out") == before


def test_unrelated_sides_and_the_orthogonal_option(tmp_path, capsys):
    np.savez(tmp_path / "pairs.npz", source=X, target=RNG.normal(size=(400, 16)))
    assert align(tmp_path, "pairs.npz", options=["--orthogonal"]) == 0
    assert "seem unrelated" in capsys.readouterr().err
    assert "seem unrelated" in (tmp_path / "out/index.html").read_text()
    weight = np.load(tmp_path / "out/adapter.npz")["weight"]
    np.testing.assert_allclose(weight.T @ weight, np.eye(12), atol=1e-12)


def test_an_input_is_never_overwritten(folder, capsys):
    assert align(folder, "out/pairs.csv", "y.csv") == 1
    assert "would overwrite" in capsys.readouterr().err


@pytest.mark.slow
def test_a_kernel_map_is_advised_applied_and_served_by_column_name(tmp_path):
    frame = pd.DataFrame(X[:, :4], columns=list("abcd"))
    frame.to_csv(tmp_path / "x.csv", index=False)
    np.save(tmp_path / "y.npy", np.maximum(X[:, :4] @ np.random.default_rng(0).normal(size=(4, 16)), 0))
    assert align(tmp_path, "x.csv", "y.npy") == 0
    assert "does clearly better" in (tmp_path / "out/index.html").read_text()
    assert align(tmp_path, "x.csv", "y.npy", options=["--model", "kernel"]) == 0
    expected = RobustAligner(model="kernel").fit(X[:, :4], np.load(tmp_path / "y.npy")).predict(X[:, :4])

    frame[list("dbca")].to_csv("reordered.csv", index=False)
    assert main(["apply", "out", "reordered.csv", "--out", "mapped.npy"]) == 0
    np.testing.assert_allclose(np.load("mapped.npy"), expected, atol=1e-8)
    served = mlflow.pyfunc.load_model("out/model")
    for given in (frame[list("dbca")].assign(id="x"), pd.DataFrame(X[:, :4]), X[:, :4]):
        np.testing.assert_allclose(served.predict(given), expected, atol=1e-8)
    with pytest.raises(ValueError, match=r"lacks \['d'"):
        served.predict(frame.rename(columns={"d": "e"}))

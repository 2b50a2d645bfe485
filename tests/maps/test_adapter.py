"""What an adapter's file keeps beside the map reaches everyone who applies it."""

import json
import warnings
from dataclasses import fields
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from hippa import RobustAligner
from hippa.cli import main
from hippa.errors import InputError
from hippa.maps import load_map
from hippa.maps.adapter import Adapter
from hippa.tracking.model import adapter_files
from hippa.utils.atomic import write_files
from processes import runs_in

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.normal(size=(200, 4)), columns=["mass", "girth", "âge", "it's"])
TARGET = FRAME.to_numpy() @ RNG.normal(size=(4, 6)) + 1
REORDERED = FRAME.iloc[:, [2, 0, 3, 1]]


@pytest.fixture(autouse=True)
def files(store):
    FRAME.to_csv("source.csv", index=False)
    REORDERED.to_csv("reordered.csv", index=False)
    np.save("target.npy", TARGET)


def by_command():
    assert main(["align", "source.csv", "target.npy", "--out", "adapter"]) == 0
    return "adapter"


def by_estimator():
    RobustAligner().fit(FRAME, TARGET).save("saved.npz")
    return "saved.npz"


def by_loading_and_saving():
    RobustAligner.load(by_command()).save("saved.npz")
    return "saved.npz"


def by_job():
    assert main(["train", "data=files", "data.source=source.csv", "data.target=target.npy", "loss=mse"]) == 0
    return str(next(Path("store/artifacts", runs_in()[0].info.run_id).rglob("map.npz")))


def applied(adapter, name):
    assert main(["apply", adapter, name, "--out", "mapped.npy"]) == 0
    return np.load("mapped.npy")


def served(adapter):
    write_files(Path("served"), adapter_files(Adapter.load(adapter)))
    return mlflow.pyfunc.load_model("served/model")


@pytest.mark.parametrize("write", [by_command, by_estimator, by_loading_and_saving, by_job])
@pytest.mark.slow
def test_columns_are_taken_by_name_everywhere(write):
    adapter = write()
    np.testing.assert_allclose(applied(adapter, "reordered.csv"), TARGET, atol=1e-3)
    for predict in (RobustAligner.load(adapter).predict, load_map(adapter), served(adapter).predict):
        np.testing.assert_allclose(predict(REORDERED.assign(note="x")), TARGET, atol=1e-3)
        with pytest.raises(ValueError, match=r"lacks \['girth'"):
            predict(FRAME.rename(columns={"girth": "depth"}))


def test_a_file_with_other_names_is_refused_or_taken_in_order_with_a_warning(capsys):
    adapter = by_estimator()
    FRAME.set_axis(list("abcd"), axis=1).to_csv("renamed.csv", index=False)
    np.testing.assert_allclose(applied(adapter, "renamed.csv"), TARGET, atol=1e-3)
    assert "share no name" in capsys.readouterr().err
    REORDERED.rename(columns={"girth": "depth"}).to_csv("half.csv", index=False)
    assert main(["apply", adapter, "half.csv", "--out", "mapped.npy"]) == 1
    assert "lacks ['girth']" in capsys.readouterr().err


def test_numbered_columns_are_names_only_where_their_order_differs():
    pd.DataFrame(FRAME.to_numpy()).to_csv("source.csv", index=False)
    aligner = RobustAligner.load(by_command())
    bare = pd.DataFrame(FRAME.to_numpy())
    for given in (FRAME.to_numpy(), bare, bare[[3, 1, 0, 2]]):
        np.testing.assert_allclose(aligner.predict(given), TARGET, atol=1e-6)


@pytest.mark.parametrize("fitted_order", [[0, 1, 2, 3], [2, 0, 3, 1]])
def test_columns_with_numbers_for_names_are_taken_by_those(fitted_order):
    bare = pd.DataFrame(FRAME.to_numpy())
    aligner = RobustAligner().fit(bare[fitted_order], TARGET)
    aligner.save("saved.npz")
    for given in (bare, bare[[3, 2, 1, 0]], bare[[3, 2, 1, 0]].rename(columns=str)):
        given.to_csv("given.csv", index=False)
        np.testing.assert_allclose(applied("saved.npz", "given.csv"), TARGET, atol=1e-3)
        for predict in (aligner.predict, RobustAligner.load("saved.npz").predict, load_map("saved.npz")):
            np.testing.assert_allclose(predict(given), TARGET, atol=1e-3)


def test_an_arrow_table_is_taken_by_name():
    aligner = RobustAligner().fit(pa.table(FRAME), TARGET)
    for predict in (aligner.predict, aligner.map_):
        np.testing.assert_allclose(predict(pa.table(REORDERED)), TARGET, atol=1e-3)


def test_a_repeated_name_is_refused_and_a_sorted_series_is_announced(capsys):
    series = FRAME.set_axis(["e_3", "e_2", "e_1", "e_0"], axis=1)
    series.to_csv("source.csv", index=False)
    adapter = by_command()
    assert "'e_0' to 'e_3', which is not the file's order" in capsys.readouterr().out
    pd.concat([0.5 * series[["e_2"]], series], axis=1).to_csv("twice.csv", index=False)
    assert main(["apply", adapter, "twice.csv", "--out", "mapped.npy"]) == 1
    assert "Several columns are named 'e_2'" in capsys.readouterr().err


def evaluated(adapter, corpus):
    np.save("old_queries.npy", FRAME.to_numpy()[:30])
    np.save("queries.npy", TARGET[:30])
    Path("qrels.txt").write_text("".join(f"{row} 0 {row} 1\n" for row in range(30)))
    files = f"--corpus {corpus} --old-queries old_queries.npy --queries queries.npy --qrels qrels.txt"
    assert main(["evaluate", adapter, *files.split(), "--out", "verdict"]) == 0
    return json.loads(Path("verdict/evaluation.json").read_text())


def test_evaluate_takes_the_corpus_by_name():
    assert evaluated(by_estimator(), "reordered.csv")["ndcg_at_10"] == {"old": 1, "mapped": 1, "blended": 1}


def test_whoever_uses_an_unreliable_adapter_is_warned(capsys):
    with pytest.warns(UserWarning, match="unrelated"):
        RobustAligner().fit(FRAME, RNG.normal(size=TARGET.shape)).save("bad.npz")
    applied("bad.npz", "source.csv")
    assert "unreliable" in capsys.readouterr().err
    assert "unreliable" in evaluated("bad.npz", "source.csv")["warnings"][0]
    for load in (RobustAligner.load, load_map, served):
        with pytest.warns(UserWarning, match="unreliable"):
            load("bad.npz")
    capsys.readouterr()
    applied(by_estimator(), "source.csv")
    assert "unreliable" not in capsys.readouterr().err


@pytest.mark.parametrize("model", ["affine", "orthogonal", "kernel"])
def test_loading_and_saving_loses_no_field(model):
    with warnings.catch_warnings(action="ignore"):
        RobustAligner(model=model, random_state=7).fit(FRAME, TARGET[:, 0]).save("first.npz")
    RobustAligner.load("first.npz").save("second.npz")
    first, second = np.load("first.npz"), np.load("second.npz")
    np.testing.assert_equal(dict(second), dict(first))
    loaded = Adapter.load("second.npz")
    assert (loaded.model, loaded.seed, loaded.is_flat) == (model, 7, True)
    assert all(len(getattr(loaded.findings, part.name)) == 200 for part in fields(loaded.findings))


@pytest.mark.parametrize("kind", ["spline", "adapter", "../os"])
def test_a_kind_that_is_no_map_of_ours_is_refused(kind):
    np.savez("adapter.npz", format_version=2, kind=kind)
    with pytest.raises(InputError, match="newer than this hippa"):
        load_map("adapter.npz")

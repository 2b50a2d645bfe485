import io
import math

import pandas as pd
import pytest
from mlflow.entities import Metric, Param

from hippa.report.summaries import runs_csv
from hippa.study.frames import curves_frame, results_frame
from hippa.study.results import Study
from hippa.study.rows import typed
from hippa.tracking.reader import read_runs
from hippa.tracking.record import CONFIG_PARAMS_TAG, PART_OF_TAG
from hippa.tracking.sqlite_reader import read_sqlite_runs
from hippa.tracking.stored_run import StoredRun

HISTORIES = {"rel_error": {0: 1.0, 5: 0.1}, "loss": {5: 3.0, 9: 2.0}}


def run(run_id, status="FINISHED", **params):
    params = {"optimizer": "adam", "loss": "sqc", "seed": 0} | params
    metrics = {metric: history[max(history)] for metric, history in HISTORIES.items()}
    texts = {key.replace("__", "."): str(value) for key, value in params.items()}
    return StoredRun(
        run_id, status, texts, {"team": "=a"}, metrics, HISTORIES.get, run_id, {"status": "mine"}
    )


STUDY = Study(
    "s",
    [
        run("a", optimizer__steps=3, optimizer__flag=True, model__hidden=[4, 2], batch_size=None),
        run("b", "KILLED", optimizer="hippa", batch_size=None),
        run("c", optimizer__steps=3, optimizer__flag=True, model__hidden=[4, 2], batch_size=None),
    ],
)


@pytest.mark.parametrize(
    "value", [3, -2, 1e-4, 1.0, math.inf, True, None, "007", "1.10", "1e5", "adam", "", "[1"]
)
def test_a_param_gets_its_type_back(value):
    assert repr(typed(str(value))) == repr(value)


def test_the_results_have_a_row_for_each_run_with_real_types():
    frame = results_frame(STUDY).set_index("run_id")
    kinds = {"seed": "int64", "optimizer.steps": "Int64", "optimizer.flag": "boolean", "rel_error": "float64"}
    assert {column: str(frame[column].dtype) for column in kinds} == kinds
    assert frame["superseded"].to_dict() == {"a": True, "b": False, "c": False}
    assert frame["outcome"].tolist() == ["finished", "unfinished", "finished"]
    assert frame["rel_error"].isna().tolist() == [False, True, False]
    assert frame.groupby("model.hidden").size().to_dict() == {(4, 2): 2}
    columns = ["loss", "loss (metric)", "status", "status (param)", "tags.team"]
    assert frame.loc["c", columns].tolist() == ["sqc", 2.0, "FINISHED", "mine", "=a"]


def test_a_column_with_any_text_is_all_text():
    study = Study("s", [run(text, split=text) for text in ("007", "7", "None")])
    assert results_frame(study)["split"].fillna("missing").tolist() == ["007", "7", "missing"]


def test_the_csv_is_the_same_table_and_keeps_text_as_text():
    frame, from_csv = results_frame(STUDY), pd.read_csv(io.StringIO(runs_csv(STUDY)))
    assert list(from_csv.columns) == list(frame.columns)
    pd.testing.assert_series_equal(from_csv["rel_error"], frame["rel_error"])
    assert from_csv.loc[0, ["model.hidden", "tags.team"]].tolist() == ["[4, 2]", "'=a"]


def test_the_curves_have_a_row_for_each_run_and_step():
    frame = curves_frame(STUDY)
    assert set(frame.columns) == {"step", *results_frame(STUDY).columns}
    assert frame[["run_id", "step"]].values.tolist() == [[name, step] for name in "abc" for step in (0, 5, 9)]
    assert frame.loc[3:5, ["rel_error", "loss (metric)"]].fillna(-1).values.tolist() == [
        [1, -1],
        [0.1, 3],
        [-1, 2],
    ]


def test_reading_sqlite_directly_gives_what_mlflows_client_does(store):
    experiment, other, client = store.open_experiment("e"), store.open_experiment("other"), store.client()
    kinds = [{}, {CONFIG_PARAMS_TAG: "seed"}, {PART_OF_TAG: "job"}, {"deleted": ""}, {}]
    for index, tags in enumerate(kinds):
        run_id = client.create_run(experiment if index < 4 else other, 9 - index, tags).info.run_id
        points = [("m", 1.0, 1, 0), ("m", 3.0, 3, 4), ("m", 2.0, 2, 4), ("n", math.nan, 1, 0)]
        points.append(("infinite", -math.inf, 1, 0))
        client.log_batch(
            run_id, [Metric(*point) for point in points], [Param("seed", "1"), Param("own", "é")]
        )
        if "deleted" in tags:
            client.delete_run(run_id)

    def contents(runs):
        values = [
            (one.run_id, one.name, one.status, *map(sorted_items, (one.params, one.own_params, one.tags)))
            for one in runs
        ]
        return repr(
            [values, [(sorted_items(one.metrics), one.history("m"), one.history("n")) for one in runs]]
        )

    def sorted_items(mapping):
        return sorted(mapping.items())

    direct = read_sqlite_runs(store.database, "e")
    assert [one.metrics["infinite"] for one in direct] == [-math.inf] * 2
    assert contents(direct) == contents(read_runs(store, "e")[1])
    client.delete_experiment(experiment)
    assert (
        read_sqlite_runs(store.database, "e")
        == read_sqlite_runs(store.database.with_name("no.db"), "e")
        == []
    )

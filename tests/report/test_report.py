import csv
import io
import math

import numpy as np
import pytest
from mlflow.entities import Metric, Param
from scipy import stats

from hippa.cli import main
from hippa.report import summaries
from hippa.report.comparisons import cost_ratios
from hippa.report.curves import quartiles
from hippa.report.page import Section, write_report
from hippa.report.paired import paired_ratio, paired_tables
from hippa.report.style import looks
from hippa.report.table import Spread, Table
from hippa.study.results import Study
from hippa.tracking.store import Store
from hippa.tracking.stored_run import StoredRun


def run(optimizer="adam", seed=0, error=1.0, evals=10, status="FINISHED", **more):
    params = {"optimizer": optimizer, "seed": seed, "stop.rel_error": 0.1, "loss.tau": seed + 1}
    params |= {key.replace("__", "."): value for key, value in more.items()}
    tags = {"derived_params": "loss.tau", "termination": "target_reached" if error < 0.1 else "max_steps"}
    metrics = {"rel_error": error, "grad_evals": evals, "solve_seconds": evals / 100}
    params = {key: str(value) for key, value in params.items()}
    return StoredRun(optimizer, status, params, tags, metrics, lambda key: {0: 1, evals: metrics[key]})


def report_of(study, folder):
    return write_report([Section(study)], folder)


def test_seeds_are_pooled_settings_are_not_and_the_newest_repeat_counts():
    runs = [
        run(error=9, optimizer__lr=1),
        run(error=1, optimizer__lr=1.0),
        run(seed=1, error=3, optimizer__lr=1),
    ]
    study = Study("s", [*runs, run(error=7, optimizer__lr=2), run("hippa", optimizer__p=3)])
    assert study.axes == ["optimizer", "optimizer.lr"]
    assert study.superseded == {"FINISHED": 1}
    errors = [row["rel_error"] for row in summaries.summary(study).rows]
    assert errors == [Spread(2, math.sqrt(2)), Spread(7, None), Spread(1, None)]


def test_failures_are_counted_and_cost_infinite_time(tmp_path):
    runs = [run(error=0.01), run(seed=1, error=1e9, status="FAILED"), run(seed=2, error=0.5)]
    study = Study("s", [*runs, run(seed=3, status="RUNNING"), StoredRun("bare", "KILLED", {}, {}, {}, dict)])
    row = summaries.summary(study).rows[0]
    assert [row[key] for key in ("seeds", "failed", "unfinished", "reached")] == [2, 1, 1, "1 of 3"]
    assert row["rel_error"].mean == 0.255
    assert summaries.cost_to_target(study).rows[0]["solve_seconds"] == math.inf
    assert "2 finished, 1 failed, 2 unfinished" in report_of(study, tmp_path).read_text()


def test_paired_intervals_are_scipys_over_shared_seeds():
    a, b = np.random.default_rng(0).lognormal(size=(2, 9))
    interval = paired_ratio(dict(enumerate(a)), dict(reversed(list(enumerate(b[:7])))))
    expected = np.exp(stats.ttest_rel(np.log(a[:7]), np.log(b[:7])).confidence_interval())
    assert (interval.low, interval.high) == pytest.approx(expected)
    assert paired_ratio({0: 1, 1: 1}, {0: 1, 1: math.inf}) == "B missed 1"


def test_profiles_compare_with_the_best_of_each_seed():
    runs = [run("a", 0, 0, 10), run("b", 0, 0, 30), run("a", 1, 1, 5), run("b", 1, 0, 20)]
    assert cost_ratios(Study("s", runs), "grad_evals") == {"a": [1, math.inf], "b": [1, 3]}


def test_a_run_that_ends_early_stays_in_the_median():
    curves = [([0, 1], [9, 1]), ([0, 2], [9, 2]), ([0, 5], [9, 7])]
    x, (_, middle, _) = quartiles([np.array(curve) for curve in curves])
    assert (x.tolist(), middle.tolist()) == ([0, 1, 2, 5], [9, 9, 2, 2])


def test_a_method_keeps_its_colour():
    together = looks(["mine", "adam", "hippa", "yours"])
    assert looks(["adam"])["adam"] == together["adam"]
    assert len({look["color"] for look in together.values()}) == 4


def test_users_text_stays_text(tmp_path):
    nasty = r"=<script>$\bad{|%_"
    page = report_of(Study("../" + nasty, [run(nasty), run(data__source=nasty)]), tmp_path / "out")
    assert "<script>" not in page.read_text()
    assert "&lt;script&gt;" in page.read_text()
    assert [path.name for path in tmp_path.iterdir() if path.name != "cache"] == ["out"]
    table = Table("t", "T", "", [{"name": nasty, "error": Spread(1.5e-5, 2e-7)}])
    assert list(csv.reader(io.StringIO(table.csv())))[1] == ["'" + nasty, "1.5e-05", "2e-07"]
    assert r"=\textless{}script\textgreater{}\$\textbackslash{}bad\{\textbar{}\%\_ &" in table.latex()
    assert r"$1.500{\times}10^{-5}$ $\pm$ $2.0{\times}10^{-7}$" in table.latex()
    assert r"| =\<script\>\$\\bad{\|%\_ | 1.500e-5 ± 2.0e-7 |" in table.markdown()


@pytest.mark.slow
def test_run_1001_is_not_lost(tmp_path, capsys):
    store = Store(f"sqlite:///{tmp_path}/mlflow.db")
    report = ["report", "--tracking-uri", store.uri, "--out", str(tmp_path / "out"), "--experiment"]
    assert main([*report, "many"]) == 1
    assert not store.database.exists()
    experiment, client = store.open_experiment("many"), store.client()
    assert main([*report, "many"]) == main([*report, "few"]) == 1
    errors = capsys.readouterr().err
    assert "has no runs" in errors
    assert "It has: Default, many" in errors
    for index in range(1001):
        run_id = client.create_run(experiment, start_time=index + 1).info.run_id
        if index in (0, 1000):
            client.log_batch(run_id, [Metric("objective", index, 0, 0)], [Param("seed", str(index))])
            client.set_terminated(run_id)
    assert main([*report, "many"]) == 0
    assert "1001 runs, of which 999 failed or did not finish" in capsys.readouterr().out
    with (tmp_path / "out/many-summary.csv").open() as file:
        assert float(next(csv.DictReader(file))["objective mean"]) == 500


@pytest.mark.slow
def test_the_order_map_leaves_out_a_schedule_of_betas(tmp_path):
    runs = [run(error=0.01, optimizer__p=p, optimizer__beta=beta) for p in (2, 3) for beta in (1, [1, 2])]
    report_of(Study("s", runs), tmp_path)
    assert (tmp_path / "s-order_map.pdf").exists()


def test_a_null_is_shown_and_a_key_that_a_method_lacks_is_not():
    runs = [run(), run("hippa", optimizer__beta=None), run("hippa", optimizer__beta=2)]
    head, *body = csv.reader(io.StringIO(summaries.summary(Study("s", runs)).csv()))
    assert head[:2] == ["optimizer", "optimizer.beta"]
    assert [row[:2] for row in body] == [["adam", ""], ["hippa", "2"], ["hippa", "null"]]


@pytest.mark.parametrize("status", ["KILLED", "RUNNING"])
def test_an_interrupted_repeat_does_not_hide_a_finished_run(status):
    study = Study("s", [run(error=2, seed=1000), run(status=status, seed=1000.0)])
    assert study.cells[0].values("rel_error") == {"1000": 2}
    assert study.superseded == {status: 1}


def test_a_study_with_no_result_is_reported(tmp_path):
    runs = [run(status="KILLED", corruption__ratio=ratio) for ratio in (0.1, 0.2)]
    assert "0 finished, 0 failed, 2 unfinished" in report_of(Study("s", runs), tmp_path).read_text()


def test_another_programs_metrics_are_tabulated_and_compared():
    runs = [
        StoredRun("", "FINISHED", {"lr": str(lr), "seed": str(seed)}, {}, {"accuracy": lr + seed}, dict)
        for lr in (1, 4)
        for seed in (0, 2)
    ]
    study = Study("s", runs)
    assert [row["accuracy"].mean for row in summaries.summary(study).rows] == [2, 5]
    assert next(paired_tables(study)).rows[0]["accuracy A - B"].estimate == 3


def test_a_report_replaces_its_own_files_and_no_others(tmp_path):
    (tmp_path / "s-mine.csv").touch()
    report_of(Study("s", [run(status="KILLED")]), tmp_path)
    assert (tmp_path / "s-without_result.csv").exists()
    report_of(Study("s", [run()]), tmp_path)
    assert not (tmp_path / "s-without_result.csv").exists()
    assert (tmp_path / "s-mine.csv").exists()
    (tmp_path / "adapter.npz").touch()
    with pytest.raises(ValueError, match="hippa align"):
        report_of(Study("s", [run()]), tmp_path)

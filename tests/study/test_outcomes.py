import math

import pytest

from hippa.report import summaries
from hippa.report.starts import start_tables
from hippa.study.outcomes import Outcome, outcome_of
from hippa.study.results import Study
from hippa.study.select import select, tuning_study
from hippa.tracking.stored_run import StoredRun

JOB = {"optimizer": "adam", "optimizer._target_": "hippa.Adam", "stop.rel_error": "0.1", "data": "digits"}


def run(status="FINISHED", seed=0, lr=1, ending="max_steps", more=None, **metrics):
    params = JOB | {"seed": str(seed), "optimizer.lr": str(lr)} | (more or {})
    tags = {"attempt": "sweep-0"} | ({"termination": ending} if ending else {})
    return StoredRun(f"lr={lr}", status, params, tags, metrics, dict, f"id{seed}{lr}")


@pytest.mark.parametrize(
    ("given", "outcome"),
    [
        (run(test_r2=0.5), Outcome.FINISHED),
        (run(rel_error=0.01, ending="target_reached"), Outcome.FINISHED),
        (run(rel_error=0.5), Outcome.MISSED_TARGET),
        (run(rel_error=0.5, more={"stop.rel_error": "None"}), Outcome.FINISHED),
        (run("FAILED", ending="diverged"), Outcome.FAILED),
        (run("KILLED"), Outcome.UNFINISHED),
        (run("RUNNING"), Outcome.UNFINISHED),
        (run(ending=None), Outcome.UNFINISHED),
    ],
)
def test_each_run_has_one_outcome(given, outcome):
    assert outcome_of(given) is outcome


@pytest.mark.parametrize("status", ["FAILED", "KILLED", "RUNNING"])
def test_a_repeat_that_did_not_finish_changes_no_winner(status):
    runs = [run(lr=1, val_top1=0.5), run(lr=2, val_top1=0.9), run(status, lr=2)]
    study = Study("s", runs)
    assert select(study, "val_top1").winners[0].cell.setting["optimizer.lr"] == "2"
    assert [entry.is_superseded for entry in study.entries] == [False, False, True]


def test_an_interrupted_repeat_does_not_hide_a_failure():
    assert Study("s", [run("FAILED"), run("KILLED")]).outcomes == {Outcome.FAILED: 1}


@pytest.mark.parametrize("logged", [{}, {"test_r2": -9.0, "solve_seconds": 0.1}])
def test_a_failure_on_real_data_invents_no_target(logged):
    runs = [run(lr=1, seed=seed, test_r2=0.9, solve_seconds=9.0) for seed in range(5)]
    runs += [run(lr=2, seed=seed, test_r2=0.9, solve_seconds=1.0) for seed in range(4)]
    study = Study("s", [*runs, run("FAILED", lr=2, seed=4, **logged), run("FAILED", lr=3, **logged)])
    assert not study.has_target
    assert "reached" not in summaries.summary(study).columns
    assert select(study, "solve_seconds").winners[0].cell.setting["optimizer.lr"] == "2"


def test_a_setting_that_always_crashes_misses_the_target_that_the_others_have():
    study = Study("s", [run(rel_error=0.01, grad_evals=5, ending="target_reached"), run("FAILED", lr=2)])
    assert [cell.costs("grad_evals") for cell in study.cells] == [{"0": 5}, {"0": math.inf}]


def test_every_table_leaves_interrupted_runs_out_of_its_counts():
    runs = [
        run(
            status,
            seed,
            ending="target_reached",
            more={"data.start_error": start},
            rel_error=1e-3,
            grad_evals=3,
        )
        for seed, status in enumerate(["FINISHED", "FINISHED", "KILLED", "KILLED", "RUNNING"])
        for start in ("1", "2")
    ]
    study = Study("s", runs)
    tables = [summaries.summary(study), summaries.cost_to_target(study), *start_tables(study)]
    counts = [text for table in tables for line in table.text() for text in line if " of " in text]
    assert counts == ["2 of 2"] * 6


def test_stray_and_running_runs_are_named_and_change_nothing():
    stray = StoredRun("my-note", "FINISHED", {"topic": "ideas"}, {}, {}, dict, "abc123")
    runs = [run(lr=1, val_top1=0.5), run(lr=2, val_top1=0.9), stray, run("RUNNING", lr=3, val_top1=1.0)]
    study, left_out = tuning_study("s", runs, on_disk={})
    selection = select(study, "val_top1")
    assert selection.winners[0].cell.setting["optimizer.lr"] == "2"
    for warnings in (left_out + selection.warnings, Study("s", runs).warnings):
        assert "my-note (abc123)" in warnings[0]
        assert "1 run(s) are still RUNNING" in warnings[1]
    assert Study("s", runs).axes == ["optimizer.lr"]

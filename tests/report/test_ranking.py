import numpy as np
import pytest
from scipy import stats

from hippa.report.page import write_report
from hippa.report.ranking import CHANCE, rankings
from hippa.report.study import Study
from hippa.tracking.reader import StoredRun
from hippa.tracking.setting import TORCH_METHOD
from hippa.utils.aggregates import interquartile_mean, probability_of_improvement


def run(optimizer, seed, metrics, status="FINISHED", tags=None, **more):
    params = {"optimizer": optimizer, "seed": seed} | {key.replace("__", "."): more[key] for key in more}
    params = {key: str(value) for key, value in params.items()}
    return StoredRun(optimizer, status, params, tags or {}, metrics, lambda key: {0: 1})


def study_of(scores):
    """From each method's scores by condition and seed."""
    runs = [
        run(method, seed, {"test_top1": score}, corruption__ratio=condition / 10)
        for method, table in scores.items()
        for (condition, seed), score in np.ndenumerate(table)
    ]
    return Study("s", runs)


@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (3, 5), (4, 10)])
def test_the_estimates_are_scipys(shape):
    first, second = np.random.default_rng(0).integers(0, 9, (2, *shape)).astype(float)
    assert interquartile_mean(first)[0] == pytest.approx(stats.trim_mean(first, 0.25, axis=None))
    wins = stats.mannwhitneyu(first, second, axis=1).statistic / shape[1] ** 2
    assert probability_of_improvement(first, second)[0] == pytest.approx(wins.mean())


def test_the_interval_is_that_of_resampling_the_seeds_within_each_condition():
    scores = np.random.default_rng(0).normal(size=(3, 12)) + np.array([[0], [1], [5]])
    expected = stats.bootstrap(
        tuple(scores),
        lambda *conditions, axis: stats.trim_mean(np.concatenate(conditions, axis), 0.25, axis),
        method="percentile",
        random_state=0,
    ).confidence_interval
    np.testing.assert_allclose(interquartile_mean(scores)[1:], expected, atol=0.04)


def test_a_condition_with_more_seeds_counts_no_more():
    assert interquartile_mean([np.zeros(4), np.ones(36)])[0] == pytest.approx(0.5)


def test_the_page_opens_with_the_methods_in_order(tmp_path):
    noise = np.random.default_rng(0).uniform(0, 0.01, (2, 6))
    study = study_of({"<b>": 0.5 + noise, "best": 0.9 + noise, "close": 0.5001 + noise[:, ::-1]})
    (ranking,) = rankings(study)
    assert [row["method"] for row in ranking.table.rows] == ["best", "close", "<b>"]
    assert "over 2 conditions. best comes first, and beats close with a chance of 1.00" in ranking.answer
    assert ranking.table.rows[1][CHANCE].low < 0.5 < ranking.table.rows[1][CHANCE].high
    assert not ranking.caution
    page = write_report([study], tmp_path).read_text()
    assert page.index(ranking.answer) < page.index("<table>") < page.index("<figure>")
    assert "<b>" not in page
    assert "best" in (tmp_path / "s-ranking.tex").read_text()


def test_a_lead_within_the_noise_is_not_called_a_win():
    noise = np.random.default_rng(0).uniform(0, 0.1, (1, 8))
    (ranking,) = rankings(study_of({"a": noise, "b": noise[:, ::-1] + 1e-4}))
    assert ranking.answer.endswith("That does not show it to be the better one.")


@pytest.mark.parametrize(("seeds", "words"), [(1, "no intervals"), (3, "too narrow")])
def test_too_few_seeds_are_named(seeds, words):
    (ranking,) = rankings(study_of({"a": np.ones((2, seeds)), "b": np.zeros((2, 9))}))
    assert words in ranking.caution
    assert (ranking.table.rows[0]["test_top1"].low is None) == (seeds == 1)


def test_only_conditions_that_all_methods_ran_count():
    (ranking,) = rankings(study_of({"a": np.array([[0.4], [1.0]]), "b": np.array([[0.5]])}))
    assert "1 condition of 2" in ranking.answer
    assert ranking.table.rows[0]["method"] == "b"


def test_at_the_target_the_cost_decides_and_a_failure_is_the_worst():
    def runs(name, error, evals, status="FINISHED", seeds=range(5)):
        tags = {"termination": "target_reached" if error < 0.01 else "max_steps"}
        metrics = {"rel_error": error, "grad_evals": evals}
        return [run(name, seed, metrics, status, tags, stop__rel_error=0.01) for seed in seeds]

    fragile = runs("fragile", 1e-9, 1, seeds=[0]) + runs("fragile", 1e-9, 1, "FAILED", seeds=range(1, 5))
    study = Study("s", runs("slow", 1e-8, 90) + runs("fast", 9e-3, 3) + runs("misses", 0.5, 2) + fragile)
    rows = next(rankings(study)).table.rows
    assert [row["method"] for row in rows] == ["fast", "slow", "misses", "fragile"]
    assert [row[CHANCE].estimate for row in rows[:3]] == [1, 1, 0.8]
    assert rows[1]["grad_evals to the target"].estimate == pytest.approx(90)


def test_the_winners_failures_are_named_though_they_are_trimmed():
    runs = [run("a", seed, {"test_top1": 0.9}, "FINISHED" if seed else "FAILED") for seed in range(5)]
    (ranking,) = rankings(Study("s", runs + [run("b", seed, {"test_top1": 0.5}) for seed in range(5)]))
    assert "1 run(s) of a failed" in ranking.answer
    assert [row["failed runs"] for row in ranking.table.rows] == [1, None]


def test_each_torch_class_is_a_method_and_its_rate_is_no_condition():
    keys = {"optimizer._target_": TORCH_METHOD}
    runs = [
        run("torch", 0, {"test_top1": lr}, optimizer__name=name, optimizer__lr=lr, **keys)
        for name, lr in (("AdamW", 0.1), ("Muon", 0.2))
    ]
    assert [row["method"] for row in next(rankings(Study("s", runs))).table.rows] == ["Muon", "AdamW"]


def test_the_winners_of_two_tunings_are_not_averaged():
    tags = {"tuned_params": "optimizer.lr"}
    runs = [run("adam", seed, {}, tags=tags, optimizer__lr=lr) for seed, lr in enumerate([0.1, 0.1, 0.2])]
    assert [len(cell.runs) for cell in Study("s", runs).cells] == [2, 1]


def test_one_method_or_different_objectives_are_not_ranked():
    assert not list(rankings(study_of({"a": np.ones((3, 5))})))
    runs = [run("adam", 0, {"objective": 1.0}, loss=loss) for loss in ("sqc", "mse")]
    assert next(rankings(Study("s", runs))).table is None

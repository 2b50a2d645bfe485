import json

import numpy as np
import pandas as pd
import pytest
import pytrec_eval
from scipy import stats
from sklearn.metrics.pairwise import cosine_similarity

from hippa import RobustAligner
from hippa.cli import main
from hippa.errors import InputError
from hippa.formats import table
from hippa.search import ranking
from hippa.search.qrels import read_qrels
from hippa.tracking.reader import read_runs
from hippa.tracking.store import Store

RNG = np.random.default_rng(0)
NEW = RNG.normal(size=(600, 12))
NEW_QUERIES = NEW[:80] + 0.8 * RNG.normal(size=(80, 12))
BLUR = RNG.normal(size=(12, 10))
OLD, OLD_QUERIES = (side @ BLUR + RNG.normal(size=(len(side), 10)) for side in (NEW, NEW_QUERIES))
# Graded, with a negative grade, a document that is not in the corpus, and a query with nothing relevant.
QRELS = {
    str(query): {str(query): 2, str(query + 100): 1, str(query + 200): -1, "9999": query % 2}
    for query in range(70)
} | {"70": {"3": 0}}
FILES = ["--corpus", "old.npy", "--queries", "new_queries.npy", "--old-queries", "old_queries.npy"]


@pytest.fixture(scope="module")
def uri(tmp_path_factory):
    return f"sqlite:///{tmp_path_factory.mktemp('evaluate')}/mlflow.db"


@pytest.fixture
def evaluate(uri, tmp_path):
    for name, values in {
        "old": OLD,
        "new": NEW,
        "old_queries": OLD_QUERIES,
        "new_queries": NEW_QUERIES,
    }.items():
        np.save(f"{name}.npy", values)
    lines = [f"{query} 0 {name} {grade}\n" for query, own in QRELS.items() for name, grade in own.items()]
    (tmp_path / "qrels.txt").write_text("".join(lines))
    RobustAligner().fit(OLD[300:], NEW[300:]).save("forward.npz")

    def run(*arguments, adapter="forward.npz", code=0):
        assert main(["evaluate", adapter, *FILES, "--out", "out", "--tracking-uri", uri, *arguments]) == code
        return json.loads((tmp_path / "out/evaluation.json").read_text()) if code != 1 else None

    return run


def trec_eval(scores, qrels=QRELS):
    def run(depth):
        return {
            str(q): {str(d): float(own[d]) for d in np.argsort(-own)[:depth]} for q, own in enumerate(scores)
        }

    names = {"ndcg_at_10": "ndcg_cut_10", "recall_at_10": "recall_10", "recall_at_100": "recall_100"}
    deep = pytrec_eval.RelevanceEvaluator(qrels, set(names.values())).evaluate(run(100))
    shallow = pytrec_eval.RelevanceEvaluator(qrels, {"recip_rank"}).evaluate(run(10))
    values = {ours: [deep[query][theirs] for query in qrels] for ours, theirs in names.items()}
    return values | {"mrr_at_10": [shallow[query]["recip_rank"] for query in qrels]}


@pytest.mark.parametrize("direction", ["corpus", "queries"])
def test_the_measures_are_trec_evals_and_the_intervals_scipys(
    evaluate, direction, uri, tmp_path, monkeypatch
):
    monkeypatch.setattr("hippa.utils.blocks.BLOCK_SIZE", 80 * 37)
    aligner = RobustAligner(model="kernel").fit(
        *[OLD[300:], NEW[300:]][:: 1 if direction == "corpus" else -1]
    )
    aligner.save("adapter.npz")
    result = evaluate(
        "--qrels", "qrels.txt", "--new-corpus", "new.npy", "--rerank-depth", "20", adapter="adapter.npz"
    )
    sides = (
        (NEW_QUERIES, aligner.predict(OLD)) if direction == "corpus" else (aligner.predict(NEW_QUERIES), OLD)
    )
    mapped, new = cosine_similarity(*sides), cosine_similarity(NEW_QUERIES, NEW)
    reranked = np.where(mapped >= np.sort(mapped)[:, -20, None], new + 5, mapped)
    scores = {"old": cosine_similarity(OLD_QUERIES, OLD), "mapped": mapped, "new": new, "reranked": reranked}
    expected = {method: trec_eval(own) for method, own in scores.items()}
    for method, measures in expected.items():
        for name, values in measures.items():
            assert result[name][method] == pytest.approx(np.mean(values)), (method, name)
    interval = stats.ttest_rel(
        expected["mapped"]["ndcg_at_10"], expected["old"]["ndcg_at_10"]
    ).confidence_interval()
    gain = result["gain_over_old"]["ndcg_at_10"]["mapped"]
    assert (gain["low"], gain["high"]) == pytest.approx(tuple(interval))
    assert (result["direction"], result["seen_share"], result["unseen"]["documents"]) == (direction, 0.5, 300)
    assert result["verdict"][:30] in (tmp_path / "out/index.html").read_text()
    assert (
        read_runs(Store(uri), "evaluate")[1][-1].metrics["ndcg_at_10_mapped"]
        == result["ndcg_at_10"]["mapped"]
    )


@pytest.mark.parametrize("block", [10, 500, 10**6])
def test_a_streamed_search_is_exact_and_breaks_ties_by_row(block, monkeypatch):
    monkeypatch.setattr("hippa.utils.blocks.BLOCK_SIZE", block)
    corpus = np.eye(4)[np.random.default_rng(0).integers(4, size=90)] * (np.arange(90) % 9 > 0)[:, None]
    queries = np.array([[4.0, 3, 2, -1], [0, 0, 0, 0], [-1, -2, 5, 5]])
    expected = np.argsort(-(queries @ corpus.T), kind="stable")[:, :40]
    np.testing.assert_array_equal(ranking.search(queries, corpus, np.arange(90), 40), expected)


def test_with_no_qrels_the_new_models_neighbours_judge_the_part_that_has_new_vectors(evaluate, monkeypatch):
    monkeypatch.setattr(table, "MAX_HELD_BYTES", 1000)  # So that the file is read through a temporary one.
    part = np.random.default_rng(0).permutation(300)[:200]
    pd.DataFrame({"id": part, "vector": list(NEW[part])}).to_parquet("part.parquet")
    result = evaluate("--new-corpus", "part.parquet")
    nearest = np.argsort(-cosine_similarity(NEW_QUERIES, NEW[part]))[:, :10]
    qrels = {str(query): dict.fromkeys(map(str, own), 1) for query, own in enumerate(nearest)}
    expected = trec_eval(cosine_similarity(OLD_QUERIES, OLD[part]), qrels)
    assert result["recall_at_10"]["old"] == pytest.approx(np.mean(expected["recall_at_10"]))
    assert (result["outcome"], result["documents"], result["relevance"]) == ("better", 200, "new_model")


def test_the_pairs_that_were_fitted_prove_nothing(evaluate):
    pd.DataFrame({"id": range(300, 600), "vector": list(NEW[300:])}).to_parquet("fitted.parquet")
    assert "no verdict" in evaluate("--new-corpus", "fitted.parquet", "--gate", code=3)["verdict"]


def test_the_gate_closes_on_a_worse_adapter(evaluate):
    assert evaluate("--qrels", "qrels.txt", "--gate")["outcome"] == "better"
    np.savez("useless.npz", format_version=1, weight=BLUR[::-1], bias=np.zeros(12))
    assert evaluate("--qrels", "qrels.txt", "--gate", adapter="useless.npz", code=3)["outcome"] == "worse"
    assert "worse" in evaluate("--qrels", "qrels.txt", "--gate", "0.9", adapter="useless.npz")["verdict"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "Give --qrels"),
        ("--qrels qrels.txt --direction queries", "--direction is corpus"),
        ("--qrels qrels.txt --old-queries new_queries.npy", "old queries have 12"),
        ("--qrels qrels.txt --queries new.npy", "80 old queries and 600 new"),
        ("--qrels strange.txt", "judge none of the queries"),
        ("--qrels qrels.txt --rerank-depth 0", "at least 1"),
    ],
)
def test_bad_input_is_named(evaluate, arguments, message, capsys, tmp_path):
    (tmp_path / "strange.txt").write_text("q1 0 d1 1\n")
    evaluate(*arguments.split(), code=1)
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_equal_dimensions_need_the_direction(evaluate, capsys):
    np.savez("same.npz", format_version=1, weight=np.eye(10), bias=np.zeros(10))
    arguments = "--qrels", "qrels.txt", "--queries", "old_queries.npy"
    evaluate(*arguments, adapter="same.npz", code=1)
    assert "Give --direction" in capsys.readouterr().err
    scores = evaluate(*arguments, "--direction", "queries", adapter="same.npz")["ndcg_at_10"]
    assert scores["mapped"] == scores["old"]


def test_qrels_are_trecs_or_beirs(tmp_path):
    for text in ("q 1\t0\td 1\t2\n", "\ufeffquery-id\tcorpus-id\tscore\r\nq 1\td 1\t2\r\n\r\n"):
        (tmp_path / "qrels").write_text(text)
        assert read_qrels("qrels") == {"q 1": {"d 1": 2}}
    (tmp_path / "qrels").write_text("1 0 5 1\n1 Q0 7 1 0.93 run\n")
    with pytest.raises(InputError, match="line 2"):
        read_qrels("qrels")


def test_queries_in_another_order_never_open_the_gate(evaluate, capsys):
    pd.DataFrame({"id": [f"q{row}" for row in range(80)], "v": list(NEW_QUERIES)}).to_parquet("named.parquet")
    evaluate("--qrels", "qrels.txt", "--queries", "named.parquet", code=1)
    assert "Only one file of the queries has ids" in capsys.readouterr().err
    np.save("old_queries.npy", -OLD_QUERIES)
    assert "next to nothing" in evaluate("--qrels", "qrels.txt", "--gate", code=3)["warnings"][-1]

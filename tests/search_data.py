"""A small search collection, and trec_eval as its independent judge."""

import numpy as np
import pandas as pd
import pytrec_eval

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


def trec_eval(scores, qrels=QRELS):
    run = {
        str(query): {str(d): float(score) for d, score in enumerate(own)} for query, own in enumerate(scores)
    }
    names = {"ndcg_at_10": "ndcg_cut_10", "recall_at_10": "recall_10", "recall_at_100": "recall_100"}
    found = pytrec_eval.RelevanceEvaluator(qrels, {*names.values(), "recip_rank"}).evaluate(run)
    values = {ours: [found[query][theirs] for query in qrels] for ours, theirs in names.items()}
    ranks = [found[query]["recip_rank"] for query in qrels]
    return values | {"mrr_at_10": [rank if rank >= 0.1 else 0 for rank in ranks]}


def ndcg(scores, qrels=QRELS):
    return np.mean(trec_eval(scores, qrels)["ndcg_at_10"])


def save_table(name, vectors, ids):
    pd.DataFrame({"id": ids, "vector": list(vectors)}).to_parquet(name)
    return name

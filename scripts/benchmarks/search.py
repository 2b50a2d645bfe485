"""The methods of `hippa evaluate`, with few pairs and with many, on the collections in --search."""

import warnings
from argparse import Namespace
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hippa.align.alignment import align
from hippa.formats.vectors import Vectors
from hippa.search.collection import Collection, join
from hippa.search.comparison import Comparison
from hippa.search.evaluation import evaluate
from hippa.search.methods import METHODS, Settings
from hippa.search.qrels import Qrels

PAIRS = (125, 800)
# The model that the manual advises in each direction, and the default one.
FITS = (("corpus", "kernel"), ("corpus", "affine"), ("queries", "orthogonal"), ("queries", "affine"))


def read_collection(path: str) -> Collection:
    with np.load(path) as arrays:
        corpus, old_queries, new_queries, new_corpus = (
            Vectors(arrays[name].astype(np.float32))
            for name in ("old_corpus", "old_queries", "new_queries", "new_corpus")
        )
        qrels: Qrels = defaultdict(dict)
        for query, document in arrays["relevant"].tolist():
            qrels[str(query)][str(document)] = 1
    return join(
        corpus=corpus, old_queries=old_queries, new_queries=new_queries, new_corpus=new_corpus, qrels=qrels
    )


def trial(collection: Collection, direction: str, model: str, pairs: int, seed: int) -> Comparison:
    assert collection.new_corpus is not None
    old, new = collection.old_corpus.vectors, collection.new_corpus.vectors
    rows = np.random.default_rng(seed).permutation(len(old))[:pairs]
    source, target = (old, new) if direction == "corpus" else (new, old)
    adapter = align(source[rows], target[rows], model=model).adapter(None)
    return evaluate(adapter, collection, Settings(direction=direction)).overall


def measure(args: Namespace) -> Iterator[str]:
    warnings.simplefilter("ignore")
    if not args.search:
        yield "Give a collection with --search."
    for path in args.search:
        collection = read_collection(path)
        yield f"{Path(path).stem}: mean nDCG@10 over {args.seeds} draws of the pairs"
        names = [*METHODS, "least gain", "mapped, dot", "mapped, l2"]
        yield f"  {'':24}" + "".join(f"{name:>13}" for name in names)
        for direction, model in FITS:
            for pairs in PAIRS:
                runs = [trial(collection, direction, model, pairs, seed) for seed in range(args.seeds)]
                cells = [np.mean([run.score(method).mean for run in runs]) for method in METHODS]
                cells.append(np.min([run.gain("blended").mean for run in runs]))
                for metric in ("dot", "l2"):
                    cells.append(np.mean([run.other_metrics[metric].score("mapped").mean for run in runs]))
                yield f"  {f'{direction}, {model}, {pairs}':24}" + "".join(f"{cell:13.3f}" for cell in cells)

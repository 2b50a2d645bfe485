import json
from pathlib import Path

import numpy as np
import pytest

from hippa import RobustAligner
from hippa.cli import main
from search_data import FILES, NEW, NEW_QUERIES, OLD, OLD_QUERIES, QRELS


@pytest.fixture(scope="session")
def uri(tmp_path_factory):
    return f"sqlite:///{tmp_path_factory.mktemp('evaluate')}/mlflow.db"


@pytest.fixture
def evaluate(uri, tmp_path):
    arrays = {"old": OLD, "new": NEW, "old_queries": OLD_QUERIES, "new_queries": NEW_QUERIES}
    for name, values in arrays.items():
        np.save(f"{name}.npy", values)
    lines = [f"{query} 0 {name} {grade}\n" for query, own in QRELS.items() for name, grade in own.items()]
    Path("qrels.txt").write_text("".join(lines))
    RobustAligner().fit(OLD[300:], NEW[300:]).save("forward.npz")

    def run(*arguments, adapter="forward.npz", code=0):
        assert main(["evaluate", adapter, *FILES, "--out", "out", "--tracking-uri", uri, *arguments]) == code
        return json.loads(Path("out/evaluation.json").read_text()) if code != 1 else None

    return run

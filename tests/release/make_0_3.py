"""How hippa-0.3.tar.xz was made, by commit a5c54f4 in an empty folder. The archive is never made again."""

import inspect
import json
import os
import pickle
import shutil
import sqlite3
from contextlib import closing
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
from hippa.paths import CONFIGS

import hippa
from hippa.cli import main

PUBLIC = ["", ".align.unpaired", ".data", ".losses", ".maps", ".problems", ".solvers", ".theory"]
DOCUMENTED = {
    ".errors": ["InputError"],
    ".metrics": ["Fit", "Metric", "AgainstTruth", "OnHeldOutPairs", "built_in_metrics"],
    ".networks": ["CNN", "MLP", "Standardized"],
}
FILES = "data=files data.source=source.csv data.target=target.npy"
TINY = "data.rows=100 data.source_dim=4 data.target_dim=4"
MODELS = "affine,orthogonal,kernel,mlp,cnn"
SWEEPS = {
    "models": f"{FILES} model={MODELS} weighting=none,agreement optimizer.max_steps=3",
    "presets": f"{FILES} model=kernel,mlp",
    "unpaired": f"{FILES} weighting=unpaired",
    "hippa": f"{TINY} optimizer=hippa_p3,adam",
    "real": f"{FILES} optimizer=hippa_p3,adam",
}


def arguments_of(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [[own.name, own.kind.name, own.default is own.empty] for own in parameters]


def interface(value):
    members = [name for name in dir(value) if not name.startswith("_")] if inspect.isclass(value) else []
    ours = [name for name in members if any(name in vars(base) for base in own_bases(value))]
    return {
        "arguments": arguments_of(value),
        "members": {name: arguments_of(getattr(value, name)) for name in ours},
    }


def own_bases(kind):
    return [base for base in kind.__mro__ if base.__module__.startswith("hippa")]


def public_names():
    names = {suffix: import_module(f"hippa{suffix}").__all__ for suffix in PUBLIC} | DOCUMENTED
    return {
        f"hippa{suffix}.{name}": interface(getattr(import_module(f"hippa{suffix}"), name))
        for suffix, listed in names.items()
        for name in listed
    }


def write_data():
    rng = np.random.default_rng(0)
    source = rng.normal(size=(160, 4)).round(4)
    clean = np.tanh(source @ rng.normal(size=(4, 8)) / 2) + 0.02 * rng.normal(size=(160, 8))
    pd.DataFrame(source, columns=list("abcd")).to_csv("source.csv", index=False)
    np.save("target.npy", np.r_[np.roll(clean[:32], 9, 0), clean[32:]])
    np.save("new_corpus.npy", clean)
    np.save("old_queries.npy", source[:40] + 0.4 * rng.normal(size=(40, 4)))
    np.save("queries.npy", clean[:40] + 0.1 * rng.normal(size=(40, 8)))
    Path("qrels.txt").write_text("".join(f"{row} 0 {row} 1\n" for row in range(40)))


def run(line):
    assert main(line.split()) == 0, line


if __name__ == "__main__":
    os.environ["MLFLOW_TRACKING_URI"] = "sqlite:///mlruns/mlflow.db"
    shutil.copytree(CONFIGS, "conf")
    Path("public_names.json").write_text(json.dumps(public_names(), indent=1))
    Path("sweeps.json").write_text(json.dumps(SWEEPS, indent=1))
    write_data()
    for experiment, overrides in SWEEPS.items():
        run(f"train -m hydra/launcher=basic tracking.experiment={experiment} {overrides}")
    frame = pd.read_csv("source.csv")
    for model in ("affine", "orthogonal", "kernel"):
        run(f"align source.csv target.npy --model {model} --out {model}")
        run(f"apply {model} source.csv --out {model}.npy")
        aligner = hippa.RobustAligner(model=model).fit(frame, np.load("target.npy"))
        aligner.save(f"{model}-estimator.npz")
        Path(f"{model}-estimator.pickle").write_bytes(pickle.dumps(aligner))
    run(
        "evaluate kernel --corpus source.csv --old-queries old_queries.npy --queries queries.npy "
        "--new-corpus new_corpus.npy --qrels qrels.txt --out verdict"
    )
    for path in Path("mlruns/artifacts").glob("*/artifacts/map.npz"):
        np.save(f"mapped-{path.parents[1].name}.npy", hippa.maps.load_map(path)(frame.to_numpy()))
    for path in [*Path().rglob("*.png"), *Path().rglob("*.html")]:  # They are large, and nothing reads them.
        path.write_bytes(b"")
    with closing(sqlite3.connect("mlruns/mlflow.db")) as database:
        database.execute("VACUUM")

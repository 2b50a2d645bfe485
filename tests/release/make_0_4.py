"""How hippa-0.4.tar.xz was made, by commit 6acbc35 in an empty folder. The archive is never made again."""

import json
import os
import shutil
import sqlite3
from contextlib import closing
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd

import hippa
from hippa.cli import main
from hippa.utils.paths import CONFIGS

PUBLIC = ["", ".align.unpaired", ".data", ".losses", ".maps", ".problems", ".solvers", ".theory"]
DOCUMENTED = {
    ".errors": ["InputError", "check_above", "check_integer", "check_range"],
    ".metrics": ["Fit", "Metric", "AgainstTruth", "OnHeldOutPairs", "OnValidation", "built_in_metrics"],
    ".networks": ["CNN", "MLP", "Standardized"],
}
FILES = "data=files data.source=source.csv data.target=target.npy"
TINY = "data.rows=100 data.source_dim=4 data.target_dim=4"
SWEEPS = {
    "hippa": f"{TINY} optimizer=hippa_p3,adam seed=0,1",
    "ratios": f"{TINY} loss=sqc,mse corruption.ratio=0.1,0.3 seed=0,1",
    "students": f"{FILES} model=mlp,cnn optimizer=torch batch_size=32 optimizer.max_steps=8",
    "rates": f"{TINY} optimizer=adam,subgd optimizer.lr=0.01,0.1 optimizer.max_steps=20 data.val_share=0.2",
    "caps": f"-cd mine {FILES} data.val_share=0.2 loss=huber,geman loss.quantile=0.1,0.9",
}
# The first gives the form with `study.presets`, and the second that with `study.winners`.
TUNINGS = ("rates", "caps")
OWN_FILES = {
    "mine/loss/geman.yaml": "_target_: geman_0_4.Geman.calibrated\nquantile: 0.5\n",
    "mine/geman_0_4.py": """from hippa.losses import ScaledLoss


class Geman(ScaledLoss):
    def profile(self, r):
        return r**2 / 2 / (1 + (r / self.scale) ** 2)

    def weight(self, r):
        return (1 + (r / self.scale) ** 2) ** -2
""",
}


def public_names():
    from make_0_3 import interface

    names = {suffix: import_module(f"hippa{suffix}").__all__ for suffix in PUBLIC} | DOCUMENTED
    return {
        f"hippa{suffix}.{name}": interface(getattr(import_module(f"hippa{suffix}"), name))
        for suffix, listed in names.items()
        for name in listed
    }


def run(line):
    assert main(line.split()) == 0, line


if __name__ == "__main__":
    from make_0_3 import write_data

    os.environ["MLFLOW_TRACKING_URI"] = "sqlite:///mlruns/mlflow.db"
    shutil.copytree(CONFIGS, "conf")
    Path("public_names.json").write_text(json.dumps(public_names(), indent=1))
    Path("sweeps.json").write_text(json.dumps(SWEEPS, indent=1))
    write_data()
    for name, text in OWN_FILES.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    for experiment, overrides in SWEEPS.items():
        run(f"train -m hydra/launcher=basic tracking.experiment={experiment} {overrides}")
    for tuning in TUNINGS:
        run(f"select --experiment {tuning} --by val_median_error --out picked_{tuning} --seeds 1,2")
        run(f"train -cd picked_{tuning} experiment=selected hydra/launcher=basic")
    run(f"report --experiment {' '.join(SWEEPS)}")
    for model in ("affine", "orthogonal", "kernel"):
        run(f"align source.csv target.npy --model {model} --out {model}")
        run(f"apply {model} source.csv --out {model}.npy")
    source = pd.read_csv("source.csv").to_numpy()
    for path in Path("mlruns/artifacts").glob("*/artifacts/map.npz"):
        np.save(f"mapped-{path.parents[1].name}.npy", hippa.maps.load_map(path)(source))
    # These are large, and nothing reads them.
    for path in [path for kind in ("png", "pdf", "html") for path in Path().rglob(f"*.{kind}")]:
        path.write_bytes(b"")
    for path in Path("mlruns").rglob("curve.csv"):
        path.write_text("".join(path.read_text().splitlines(keepends=True)[:3]))
    with closing(sqlite3.connect("mlruns/mlflow.db")) as database:
        database.execute("VACUUM")

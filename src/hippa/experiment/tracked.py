"""A trial, with its params, curve and artifacts recorded as one run."""

import csv
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from omegaconf import OmegaConf

from hippa.errors import whole
from hippa.experiment.findings import findings
from hippa.experiment.outcome import Outcome
from hippa.experiment.pipeline import assemble
from hippa.experiment.settings import flatten
from hippa.report.convergence import save_convergence_figure
from hippa.solvers.result import Termination
from hippa.tracking.run import open_run
from hippa.tracking.store import Store


def run_tracked(
    config: dict[str, Any], choices: dict[str, str], name: str, sweep: str, default_threads: int | None
) -> Outcome:
    """Bad input is refused before a run exists."""
    # Where a run is stored is not one of its settings, and a URI may hold a password.
    tracking = config.pop("tracking")
    threads = default_threads if config["threads"] is None else config["threads"]
    if threads is not None:
        torch.set_num_threads(whole("threads", threads))
    trial = assemble(config)
    given = dict(flatten(config))
    if trial.data.digest:
        given["data.sha256"] = trial.data.digest
    for key, value in trial.resolved.items():
        group, option = key.split(".")
        config[group][option] = value
    tags = {
        "sweep": sweep,
        "threads": str(torch.get_num_threads()),
        "derived_params": ",".join(key for key in trial.resolved if given.get(key) is None),
    }
    store = Store(tracking["uri"])
    with open_run(store, store.open_experiment(str(tracking["experiment"])), name, tags) as run:
        run.log_params({**given, **choices, **trial.resolved})
        result, recorder = trial.run()
        found = findings(trial, recorder.curve)
        recorder.curve[-1].update(found.metrics)
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            OmegaConf.save(config, folder / "config.yaml")
            _save_curve(recorder.curve, folder / "curve.csv")
            save_convergence_figure(recorder.curve, name, folder / "convergence.png")
            weight, bias = (part.cpu().numpy() for part in trial.problem.unpack(result.x))
            np.savez(folder / "map.npz", weight=weight, bias=bias, format_version=1)
            run.log_result(recorder.thinned, {"termination": result.termination.value, **found.tags}, folder)
        if result.termination is Termination.DIVERGED:
            run.status = "FAILED"
    return Outcome(name, result.termination.value, recorder.curve[-1], trial.warning)


def _save_curve(curve: list[dict[str, float]], path: Path) -> None:
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(key for row in curve for key in row)))
        writer.writeheader()
        writer.writerows(curve)

"""`hippa align`: the training pipeline under conf/align.yaml, and the files that it leaves."""

import os
import sys
from collections.abc import Generator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from hydra.types import RunMode

from hippa.align.adapter import FILE_NAME
from hippa.align.holdout import held_out_quality
from hippa.align.weighted import WeightedDistillation, adapter_of
from hippa.atomic import write_files
from hippa.errors import InputError
from hippa.experiment import console
from hippa.experiment.commandline import open_hydra
from hippa.experiment.identity import job_for
from hippa.experiment.job import Job, record_trial
from hippa.experiment.pipeline import Trial, assemble
from hippa.experiment.plan import Cell, plan
from hippa.experiment.pool import Event
from hippa.experiment.sweep import conduct
from hippa.report import alignment
from hippa.solvers.result import Result
from hippa.tracking.ledger import Ledger
from hippa.tracking.model import save_model
from hippa.tracking.store import Store


def align(
    source: str, target: str | None, out: Path, id_column: str | None, orthogonal: bool, uri: str | None
) -> None:
    _require_folder(out)
    for name in filter(None, (source, target)):
        if Path(name).resolve() in [
            (out / own).resolve() for own in (FILE_NAME, "pairs.csv", "skipped_ids.csv")
        ]:
            raise InputError(f"The results would overwrite {name}. Choose another --out.")
    cell = _cell({"source": source, "target": target, "id_column": id_column}, orthogonal)
    store = Store(uri)
    store.require_reachable()
    with Ledger(store) as ledger, console.stages() as tell:
        experiment_id = ledger.experiment_id(cell.config["tracking"]["experiment"])
        ledger.recover()
        tell("reading the files")
        trial = assemble(cell.config, tell)
        weighing, origin = trial.weighing, trial.data.origin
        assert weighing is not None and origin is not None

        def add_outputs(trial: Trial, result: Result, artifacts: Path) -> dict[str, float]:
            problem = trial.problem
            assert isinstance(problem, WeightedDistillation)
            adapter = adapter_of(
                weighing, *(problem.orthogonal_map() if orthogonal else problem.unpack(result.x)), orthogonal
            )
            tell("comparing with plain ridge on held-out pairs")
            held_out = held_out_quality(weighing, orthogonal, np.random.default_rng(cell.config["seed"]))
            tell("writing the results")
            names = [Path(name).name for name in (source, target) if name]
            files = {
                FILE_NAME: adapter.to_bytes(),
                "pairs.csv": alignment.pairs_csv(weighing, origin),
                "skipped_ids.csv": alignment.skipped_csv(origin),
                "index.html": alignment.page(weighing, held_out, names, trial.warnings),
            }
            write_files(artifacts, files)
            (artifacts / "map.npz").unlink()  # The adapter takes its place.
            save_model(artifacts / FILE_NAME, artifacts / "model")
            model = (
                path for path in (artifacts / "model").rglob("*") if path.is_file() and path.suffix != ".pyc"
            )
            write_files(out, files | {str(path.relative_to(artifacts)): path.read_bytes() for path in model})
            scores = held_out.scores if held_out else {}
            return {
                f"{method}_{name}": value for method, own in scores.items() for name, value in own.items()
            }

        def run(jobs: Sequence[Job], folder: Path) -> Generator[Event, None, None]:
            yield Event(jobs[0], done=False)
            tell("fitting the map")
            record_trial(jobs[0], folder, lambda: trial, add_outputs)
            yield Event(jobs[0], done=True)

        conduct([job_for(cell, origin.digest, ledger.sweep, None)], run, ledger, [])

    unsent = [f"{ledger.trouble} The run will be sent by the next hippa train or align."] * ledger.unsent
    for warning in trial.warnings + unsent:
        print(f"warning: {warning}", file=sys.stderr)
    print(
        f"Mismatched: about {weighing.share:.1%} of {len(weighing.pairs):,} pairs; "
        f"{weighing.flagged.sum():,} flagged."
    )
    print(
        f"Adapter: {out / FILE_NAME}\nPairs: {out / 'pairs.csv'}\nPage: "
        f"{(out / 'index.html').resolve().as_uri()}"
    )
    console.show_link(store, experiment_id, uri_was_given=bool(uri))


def _cell(data: dict[str, str | None], orthogonal: bool) -> Cell:
    with open_hydra() as hydra:
        (cell,) = plan(hydra, "align", hydra.compose_config("align", [], RunMode.RUN), multirun=False)
    # Set after composition, since Hydra's grammar would mangle many paths.
    config = cell.config | {"data": cell.config["data"] | data, "orthogonal": orthogonal}
    return replace(cell, setting=f"align {Path(str(data['source'])).name}", config=config)


def _require_folder(out: Path) -> None:
    nearest = next(path for path in (out.absolute(), *out.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(
            f"Cannot write to {out}: {nearest} is a file, or is read-only. Choose another --out."
        )

"""`hippa align`: the training pipeline under conf/align.yaml, and the files that it leaves."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from hydra import compose, initialize_config_dir

from hippa.align.adapter import FILE_NAME
from hippa.align.holdout import held_out_quality
from hippa.align.weighted import WeightedDistillation, adapter_of
from hippa.atomic import write_files
from hippa.errors import InputError
from hippa.experiment import console
from hippa.experiment.identity import code_digest, settings_of
from hippa.experiment.job import announce, leave_result
from hippa.experiment.pipeline import assemble
from hippa.experiment.preflight import Checked
from hippa.experiment.settings import JobConfig, chosen_options, resolve
from hippa.experiment.sweep import Sweep
from hippa.paths import CONFIGS
from hippa.report import alignment
from hippa.tracking.address import Address
from hippa.tracking.model import save_model


def align(
    source: str,
    target: str | None,
    out: Path,
    id_column: str | None,
    orthogonal: bool,
    uri: str | None,
    command: Sequence[str] = ("hippa", "align"),
    **file_options: str | None,
) -> None:
    _require_folder(out)
    for name in filter(None, (source, target)):
        if Path(name).resolve() in [
            (out / own).resolve() for own in (FILE_NAME, "pairs.csv", "skipped_ids.csv")
        ]:
            raise InputError(f"The results would overwrite {name}. Choose another --out.")
    config = _config(
        {"source": source, "target": target, "id_column": id_column, **file_options}, orthogonal, uri
    )
    Address(uri).require_reachable()
    with Sweep(command) as sweep, console.stages() as tell:
        tell("reading the files")
        trial = assemble(config.values, tell)
        weighing, origin = trial.weighing, trial.data.origin
        assert weighing is not None and origin is not None
        print(*origin.readings, sep="\n")

        def add_outputs(artifacts: Path) -> dict[str, float]:
            problem = trial.problem
            assert isinstance(problem, WeightedDistillation)
            weight, bias = problem.orthogonal_map() if orthogonal else problem.unpack(result.x)
            adapter = adapter_of(weighing, weight, bias, orthogonal)
            tell("comparing with plain ridge on held-out pairs")
            held_out = held_out_quality(weighing, orthogonal, np.random.default_rng(config.values["seed"]))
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

        checked = Checked(origin.digest, code_digest(settings_of(config)), "objective")
        task = sweep.prepare({0: config}, [checked], frozenset(), ["data.source"], None)
        with sweep.tracking(task, show_progress=False):
            record = announce(config, task.record(0, config), task.folder, torch.get_num_threads())
            tell("fitting the map")
            result, recorder = trial.run()
            leave_result(config, record, task.folder, trial, result, recorder, add_outputs)
        assert sweep.uploader is not None
        unsent = sweep.uploader.send_all()

    for warning in trial.warnings:
        console.warn(warning)
    if unsent:
        console.warn(f"{sweep.uploader.trouble} The run will be sent by the next hippa train or align.")
    print(
        f"Mismatched: about {weighing.share:.1%} of {len(weighing.pairs):,} pairs; "
        f"{weighing.flagged.sum():,} flagged."
    )
    print(
        f"Adapter: {out / FILE_NAME}\nPairs: {out / 'pairs.csv'}\nPage: "
        f"{(out / 'index.html').resolve().as_uri()}"
    )
    sweep.show_link()


def _config(data: dict[str, str | None], orthogonal: bool, uri: str | None) -> JobConfig:
    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        composed = compose("align", return_hydra_config=True)
    choices = chosen_options(composed.hydra.runtime.choices)
    values = resolve(composed, choices, ())
    # Set after composition, since Hydra's grammar would mangle many paths.
    values["data"] |= data
    values["tracking"]["uri"] = uri
    return JobConfig(values | {"orthogonal": orthogonal}, choices, f"align {Path(str(data['source'])).name}")


def _require_folder(out: Path) -> None:
    nearest = next(path for path in (out.absolute(), *out.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(
            f"Cannot write to {out}: {nearest} is a file, or is read-only. Choose another --out."
        )

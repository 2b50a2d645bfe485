"""`hippa select`: each method's best setting in a tuning study, as a study to run on new seeds."""

import re
import shlex
from argparse import Namespace
from pathlib import Path

from hippa.errors import InputError, warn
from hippa.experiment.saved_config import choices_of, unescaped, values_as_given
from hippa.launch.selected_study import HEADER, SelectedStudy, WinningRun, check_seeds
from hippa.report.selection import Selection, Winner, select
from hippa.report.study import Study
from hippa.tracking.reader import read_config, read_runs
from hippa.tracking.setting import torch_class
from hippa.tracking.store import Store
from hippa.utils.atomic import atomic_path
from hippa.utils.passwords import lost_password
from hippa.utils.trees import flatten

DEFAULT_NAME = "selected"
NEW_SEEDS = 10  # With that many, the report's intervals can be trusted.


def run(args: Namespace) -> int:
    """Write the study, and show the winners and the command that runs it."""
    path = _study_path(args.out, args.name or DEFAULT_NAME)
    store = Store(args.tracking_uri)
    study = Study(*read_runs(store, args.experiment))
    if not all("optimizer._target_" in cell.setting for cell in study.cells if cell.finished):
        raise InputError(
            f"{study.name!r} has runs that `hippa train` did not make. Choose another experiment."
        )
    selection = select(study, args.by, higher_is_better=args.best and args.best == "highest")
    tuning_seeds = sorted({int(seed) for cell in study.cells for seed in cell.runs if seed.isdigit()})
    first_new = tuning_seeds[-1] + 1
    users_folder = _users_folder(selection, args.out)
    selected = SelectedStudy(
        command=_command(args),
        experiment=args.name or f"{study.name}_{DEFAULT_NAME}",
        runs=[_winning_run(store, study, winner) for winner in selection.winners],
        seeds=check_seeds(args.seeds or f"range({first_new},{first_new + NEW_SEEDS})"),
        tuning_seeds=tuning_seeds,
        out=args.out,
        config_dir=users_folder,
    )
    text = selected.text()
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8")

    for winner in selection.winners:
        keys = ", ".join(f"{key}={winner.cell.setting.get(key, 'null')}" for key in winner.tuned_keys(study))
        score = f"{args.by} {winner.score:.4g}, the best of {len(winner.candidates)}"
        print(f"{winner.label}: {keys or 'nothing was tuned'} ({score})")
    for warning in selection.warnings:
        warn(warning)
    confirm = ["hippa", "train", "-cd", str(args.out), f"experiment={path.stem}"]
    store_words = [f"tracking.uri='{store.shown}'"] if args.tracking_uri else []
    print(f"Wrote {path}. To confirm the winners on new seeds: {shlex.join(confirm + store_words)}")
    return 0


def _study_path(folder: Path, name: str) -> Path:
    if not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII):
        raise InputError(f"--name must be a letter and then letters, digits or underscores; got {name!r}.")
    path = folder / "experiment" / f"{name}.yaml"
    if path.is_file() and not path.read_bytes().startswith(HEADER.encode()):
        raise InputError(
            f"{path} is not from `hippa select`, and would be lost. Choose another --out or --name."
        )
    return path


def _command(args: Namespace) -> str:
    """Without the store, whose address may hold a password."""
    flags = {"experiment": args.experiment, "by": args.by, "best": args.best, "out": args.out}
    flags |= {"name": args.name, "seeds": args.seeds}
    words = [word for flag, value in flags.items() if value for word in (f"--{flag}", str(value))]
    return shlex.join(["hippa", "select", *words])


def _users_folder(selection: Selection, out: Path) -> Path | None:
    """The folder that the tuning's -cd named, if it is not the one that the confirming command will name."""
    named = {
        run.tags.get("config_dir", "") for one in selection.winners for run in one.cell.finished.values()
    }
    folders = sorted({Path(name) for name in named if name and Path(name).is_dir()} - {out.resolve()})
    if len(folders) > 1:
        raise InputError(
            f"The winners have options from both {folders[0]} and {folders[1]}. Give one of these as --out."
        )
    return folders[0] if folders else None


def _winning_run(store: Store, study: Study, winner: Winner) -> WinningRun:
    record, text = read_config(store, next(iter(winner.cell.finished.values())).run_id)
    nested = unescaped(values_as_given(record, text))
    values = dict(flatten(nested))
    if hidden := [key for key, value in values.items() if lost_password(value, key)]:
        raise InputError(f"The runs did not store the password in {hidden[0]}. Keep it out of the config.")
    identifying = [axis for axis in study.axes if axis not in study.tuning_axes]
    if torch_class(values):
        identifying.append("optimizer.name")
    tuned = [key for key in winner.tuned_keys(study) if key in values and key not in identifying]
    return WinningRun(choices_of(record, nested), values, identifying=identifying, tuned=tuned)

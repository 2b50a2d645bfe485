"""The `hippa` command. Each subcommand imports what it needs, so that help is instant."""

import argparse
import atexit
import gc
import io
import os
import re
import sys
from pathlib import Path

from hippa.errors import InputError
from hippa.signals import Interrupted, interruptible

GC_THRESHOLD = 100_000
COLUMN_HELP = "column, array, key or dotted path; default: the only plausible one"


def main(arguments: list[str] | None = None) -> int:
    """Run a command, and return its exit code. With no arguments, those of the process are read."""
    if arguments is None:
        arguments = sys.argv[1:]
        # Loading torch and MLflow makes millions of objects that live to the end. Python's default would
        # search them for garbage again and again, and once more on exit: a third of a short run's time.
        gc.set_threshold(GC_THRESHOLD)
        atexit.register(gc.freeze)
        if isinstance(sys.stdout, io.TextIOWrapper):  # The terminal may lack a letter of a column's name.
            sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with interruptible():
            return _dispatch(arguments)
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except MemoryError:
        print(
            "error: out of memory. Use fewer rows, or .npy files, which are not loaded whole.",
            file=sys.stderr,
        )
        return 1
    except Interrupted as interrupt:
        print("Interrupted. Earlier results are kept.", file=sys.stderr)
        return interrupt.exit_code


def _dispatch(arguments: list[str]) -> int:
    if arguments[:1] == [
        "-sc"
    ]:  # Hydra's completion script calls the program alone, and expects a Hydra app.
        os.environ["COMP_LINE"] = re.sub(r"\s+train\b", "", os.environ.get("COMP_LINE", ""), count=1)
        arguments = ["train", *arguments]
    if arguments[:1] == ["train"]:
        from hippa.experiment.train import train

        return train(arguments[1:])

    args = _parser().parse_args(arguments)
    args.command_line = ["hippa", *arguments]
    return args.action(args) or 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="hippa", description="Robust learning with HiPPA.")
    commands = parser.add_subparsers(dest="command", required=True)
    store = argparse.ArgumentParser(add_help=False)
    store.add_argument("--tracking-uri", help="default: MLFLOW_TRACKING_URI, or else mlruns/mlflow.db")
    commands.add_parser("train", help="run one config, or a sweep with -m")

    rerun = commands.add_parser("rerun", parents=[store], help="repeat a run as a new one")
    rerun.add_argument("run_id", metavar="RUN_ID", help="as its page in MLflow shows it")
    rerun.set_defaults(action=_rerun)

    ui = commands.add_parser("ui", parents=[store], help="browse the runs in MLflow")
    ui.add_argument("--port", type=int, help="default: the first free one from 5000")
    ui.set_defaults(action=_ui)

    report = commands.add_parser("report", parents=[store], help="build tables and figures from the runs")
    report.add_argument(
        "--experiment", nargs="+", action="extend", metavar="NAME", help="default: that of the newest run"
    )
    report.add_argument("--out", type=Path, default=Path("report"), metavar="DIR", help="default: report")
    report.set_defaults(action=_report)

    files = argparse.ArgumentParser(add_help=False)
    files.add_argument(
        "--id-column", metavar="NAME", help="or its number from 1, or 'none'; default: found by its name"
    )
    align = commands.add_parser(
        "align", parents=[store, files], help="fit a map between paired vectors, and list the bad pairs"
    )
    align.add_argument("source", metavar="SOURCE", help="vectors to map from, one row per pair")
    align.add_argument("target", metavar="TARGET", nargs="?", help="default: the array `target` in SOURCE")
    align.add_argument("--out", type=Path, required=True, metavar="DIR")
    for side in ("source", "target"):
        align.add_argument(f"--{side}-column", metavar="NAME", help=f"the {side}'s {COLUMN_HELP}")
    align.add_argument("--pairs", metavar="FILE", help="a source id and a target id on each line")
    align.add_argument("--orthogonal", action="store_true", help="allow only a rotation and a shift")
    align.set_defaults(action=_align)

    apply = commands.add_parser("apply", parents=[files], help="map new vectors with an adapter")
    apply.add_argument("adapter", type=Path, metavar="DIR", help="the --out of `hippa align`")
    apply.add_argument("vectors", type=Path, metavar="VECTORS")
    apply.add_argument(
        "--out", type=Path, required=True, metavar="FILE", help=".npy, .parquet, .jsonl, .csv or .tsv"
    )
    apply.add_argument("--column", metavar="NAME", help=f"the vectors' {COLUMN_HELP}")
    apply.set_defaults(action=_apply)
    return parser


def _rerun(args: argparse.Namespace) -> int:
    from hippa.experiment.rerun import rerun

    return rerun(args.run_id, args.tracking_uri)


def _align(args: argparse.Namespace) -> None:
    from hippa.align.alignment import chosen_model
    from hippa.experiment.align import Inputs, align_files
    from hippa.experiment.tracked_command import Command

    inputs = Inputs(
        args.source, args.target, args.id_column, args.source_column, args.target_column, args.pairs
    )
    command = Command("align", args.command_line, args.tracking_uri, args.out)
    align_files(inputs, chosen_model("affine", args.orthogonal), command)


def _apply(args: argparse.Namespace) -> None:
    from hippa.align.apply import apply

    apply(args.adapter, args.vectors, args.out, args.id_column, args.column)


def _ui(args: argparse.Namespace) -> None:
    from hippa.tracking.store import Store
    from hippa.tracking.ui import serve

    serve(Store(args.tracking_uri), args.port)


def _report(args: argparse.Namespace) -> None:
    from hippa.report.page import write_report
    from hippa.report.study import Study
    from hippa.tracking.reader import read_runs
    from hippa.tracking.store import Store

    store = Store(args.tracking_uri)
    studies = [Study(*read_runs(store, name)) for name in args.experiment or [None]]
    page = write_report(studies, args.out)
    for study in studies:
        missing = sum(run.status != "FINISHED" for run in study.runs)
        print(f"{study.name}: {len(study.runs)} runs, of which {missing} failed or did not finish")
    print(f"Report: {page.resolve().as_uri()}")

"""The `hippa` command. Each subcommand imports what it needs, so that help is instant."""

import argparse
import sys
from pathlib import Path

from hippa.errors import InputError


def main(arguments: list[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else arguments
    try:
        return _dispatch(arguments)
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Interrupted. Finished runs are kept.", file=sys.stderr)
        return 130


def _dispatch(arguments: list[str]) -> int:
    if arguments[:1] == ["train"]:
        from hippa.experiment.sweep import train

        return train(arguments[1:])

    args = _parser().parse_args(arguments)
    args.action(args)
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="hippa", description="Robust learning with HiPPA.")
    commands = parser.add_subparsers(dest="command", required=True)
    store = argparse.ArgumentParser(add_help=False)
    store.add_argument("--tracking-uri", help="default: MLFLOW_TRACKING_URI, or else mlruns/mlflow.db")
    commands.add_parser("train", help="run one config, or a sweep with -m")

    ui = commands.add_parser("ui", parents=[store], help="browse the runs in MLflow")
    ui.add_argument("--port", type=int, help="default: the first free one from 5000")
    ui.set_defaults(action=_ui)

    report = commands.add_parser("report", parents=[store], help="build tables and figures from the runs")
    report.add_argument(
        "--experiment", nargs="+", action="extend", metavar="NAME", help="default: that of the newest run"
    )
    report.add_argument("--out", type=Path, default=Path("report"), metavar="DIR", help="default: report")
    report.set_defaults(action=_report)
    return parser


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

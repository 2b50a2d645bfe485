"""The `hippa` command. Each subcommand imports what it needs, so that help is instant."""

import argparse
import sys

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

    parser = argparse.ArgumentParser(prog="hippa", description="Robust learning with HiPPA.")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("train", help="run one config, or a sweep with -m")
    ui = commands.add_parser("ui", help="browse the runs in MLflow")
    ui.add_argument("--tracking-uri", help="default: MLFLOW_TRACKING_URI, or else mlruns/mlflow.db")
    ui.add_argument("--port", type=int, help="default: the first free one from 5000")
    args = parser.parse_args(arguments)

    from hippa.tracking.store import Store
    from hippa.tracking.ui import serve

    serve(Store(args.tracking_uri), args.port)
    return 0

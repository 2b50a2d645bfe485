"""`hippa train`: one config, or a sweep. Its arguments are Hydra's."""

from argparse import Namespace

from hippa.launch.arguments import parse
from hippa.launch.sweep import Sweep
from hippa.launch.train import run_app


def run(args: Namespace) -> int:
    """Run the jobs, and return the exit code."""
    arguments = parse(args.words)
    tags = {"config_dir": str(arguments.users_folder)} if arguments.users_folder else {}
    return run_app(arguments, Sweep(args.command_line, saved_choices=arguments.saved_choices, tags=tags))

"""`hippa train`: Hydra's command line and composition.

`hydra.main` would show only a sweep's first error, as a traceback, and leave output folders behind.
So we drive Hydra's parts ourselves, through internals that the pin to Hydra 1.3 holds still.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path, get_args_parser
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from hippa.errors import InputError
from hippa.experiment import pool
from hippa.experiment.plan import plan
from hippa.paths import CONFIGS


def train(arguments: list[str]) -> int:
    """Run one config or a sweep, and return the exit code."""
    parser = get_args_parser()
    parser.prog = "hippa train"
    args = parser.parse_intermixed_args(arguments)
    if args.config_path or args.shell_completion or args.experimental_rerun:
        raise InputError("-cp, -sc and --experimental-rerun are not supported. Add configs with -cd DIR.")
    name = args.config_name or "config"
    with open_hydra(args.config_dir) as hydra:
        if args.help:
            hydra.app_help(name, parser, args)
        elif args.hydra_help:
            hydra.hydra_help(name, parser, args)
        elif args.cfg:
            hydra.show_cfg(name, args.overrides, args.cfg, args.package, args.resolve)
        elif args.info:
            hydra.show_info(args.info, name, args.overrides)
        else:
            return _run(hydra, name, args.overrides, args.multirun, arguments)
    return 0


@contextmanager
def open_hydra(config_dir: str | None = None) -> Iterator[Hydra]:
    """Within the block, Hydra's errors become one message."""
    search_path = create_config_search_path(str(CONFIGS))
    if config_dir is not None:
        if not os.path.isdir(config_dir):
            raise InputError(f"The folder {config_dir} was not found. Check --config-dir.")
        search_path.prepend(
            "command-line", f"file://{os.path.abspath(config_dir)}", SearchPathQuery("schema")
        )
        sys.path.append(os.path.abspath(config_dir))  # For the modules that its options name.
        os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), sys.path[-1]]))
    try:
        yield Hydra.create_main_hydra2("train", search_path)
    except (HydraException, OmegaConfBaseException) as error:
        message = str(error).partition("Config search path")[0].strip() or str(error.__cause__)
        if message.startswith("Error merging override") and error.__cause__ and "\n" not in message:
            message += ": " + str(error.__cause__).partition("\n")[0] + "."
        if "To append to your config" in message:
            message = f"{message.splitlines()[0]} There is no such key: `--cfg job` lists them."
        raise InputError(message.replace("\n\t", " ").replace("\n\n", "\n")) from error
    finally:
        GlobalHydra.instance().clear()


def _run(hydra: Hydra, name: str, overrides: list[str], multirun: bool, arguments: list[str]) -> int:
    master = hydra.compose_config(name, overrides, RunMode.MULTIRUN if multirun else RunMode.RUN)
    launcher: Any = OmegaConf.to_container(master.hydra.launcher, resolve=True) if multirun else None
    if launcher and "Joblib" in launcher["_target_"]:
        pool.warm_up()
    # Imported only now, so that help needs neither MLflow nor torch, and a dead server is reported early.
    from hippa.tracking.store import Store

    Store(OmegaConf.select(master, "tracking.uri")).require_reachable()
    from hippa.experiment.sweep import run_sweep

    return run_sweep(plan(hydra, name, master, multirun), launcher, arguments)

"""`hippa train`: Hydra's command line, composition and launchers, with our own console.

`hydra.main` would show only a sweep's first error, as a traceback, and leave output folders behind.
So this module drives Hydra's parts itself, through internals that the pin to Hydra 1.3 holds still.
"""

import logging
import os
import sys
import tempfile
import time
import uuid
from argparse import Namespace
from pathlib import Path

from hydra._internal.callbacks import Callbacks
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path, get_args_parser
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.core.plugins import Plugins
from hydra.core.utils import run_job
from hydra.errors import HydraException
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from hippa.errors import InputError
from hippa.experiment import console
from hippa.experiment.job import Job
from hippa.experiment.plan import plan
from hippa.experiment.preflight import preflight
from hippa.paths import CONFIGS
from hippa.tracking.store import Store


def train(arguments: list[str]) -> int:
    """Run one config or a sweep, and return the exit code."""
    parser = get_args_parser()
    parser.prog = "hippa train"
    args = parser.parse_intermixed_args(arguments)
    if args.config_path or args.shell_completion or args.experimental_rerun:
        raise InputError("-cp, -sc and --experimental-rerun are not supported. Add configs with -cd DIR.")
    name = args.config_name or "config"
    try:
        hydra = _create_hydra(args.config_dir)
        if args.help:
            hydra.app_help(name, parser, args)
        elif args.hydra_help:
            hydra.hydra_help(name, parser, args)
        elif args.cfg:
            hydra.show_cfg(name, args.overrides, args.cfg, args.package, args.resolve)
        elif args.info:
            hydra.show_info(args.info, name, args.overrides)
        else:
            return _run(hydra, name, args)
    except (HydraException, OmegaConfBaseException) as error:
        message = str(error).partition("Config search path")[0].strip() or str(error.__cause__)
        if "To append to your config" in message:
            message = f"{message.splitlines()[0]} There is no such key: `--cfg job` lists them."
        raise InputError(message.replace("\n\t", " ").replace("\n\n", "\n")) from error
    finally:
        GlobalHydra.instance().clear()
    return 0


def _create_hydra(config_dir: str | None) -> Hydra:
    search_path = create_config_search_path(str(CONFIGS))
    if config_dir is not None:
        if not os.path.isdir(config_dir):
            raise InputError(f"The folder {config_dir} was not found. Check --config-dir.")
        search_path.prepend(
            "command-line", f"file://{os.path.abspath(config_dir)}", SearchPathQuery("schema")
        )
        sys.path.append(os.path.abspath(config_dir))  # For the modules that its options name.
    return Hydra.create_main_hydra2("train", search_path)


def _run(hydra: Hydra, name: str, args: Namespace) -> int:
    mode = RunMode.MULTIRUN if args.multirun else RunMode.RUN
    config = hydra.compose_config(name, args.overrides, mode)
    config.hydra.mode = mode
    cells = _cells(hydra, config) if args.multirun else [args.overrides]
    axes = tuple(
        column[0].lstrip("+").partition("=")[0] for column in zip(*cells, strict=True) if len(set(column)) > 1
    )
    preflight(plan(hydra, name, config, args.multirun))
    store = Store(config.tracking.uri)
    experiment_id = store.open_experiment(str(config.tracking.experiment))

    sweep = f"{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:6]}"
    context = HydraContext(hydra.config_loader, Callbacks(config))
    with tempfile.TemporaryDirectory(prefix="hippa-") as folder:
        config.hydra.run.dir = config.hydra.sweep.dir = folder
        # Workers compose their config anew, from the overrides alone.
        config.hydra.overrides.hydra.append(
            f"hydra.sweep.dir={QuotedString(folder, Quote.single).with_quotes()}"
        )
        job = Job(sweep, axes, Path(folder), default_threads=1 if args.multirun else None)
        if args.multirun:
            launcher = Plugins.instance().instantiate_launcher(context, job, config)
            logging.disable(logging.INFO)  # Launchers announce every job.
            with console.progress_bar(len(cells), lambda: len(job.outcome_files())):
                returns = launcher.launch(cells, initial_job_idx=0)
        else:
            config.hydra.job.num = 0
            returns = [run_job(job, config, "hydra.run.dir", None, context, configure_logging=False)]
        for job_return in returns:
            _ = job_return.return_value  # Raises if a job could not even leave its outcome.
        outcomes = job.outcomes()

    if recorded := [outcome for outcome in outcomes if not outcome.error]:
        console.show_table(recorded)
        console.show_link(store, experiment_id, uri_was_given=bool(config.tracking.uri))
    return int(console.show_failures(outcomes))


def _cells(hydra: Hydra, config: DictConfig) -> list[list[str]]:
    """The overrides of each job: the config's own axes, replaced or joined by the command line's."""
    axes = [f"{key}={values}" for key, values in (config.hydra.sweeper.get("params") or {}).items()]
    parser = OverridesParser.create(hydra.config_loader)
    overrides = parser.parse_overrides([*axes, *config.hydra.overrides.task])
    return BasicSweeper.split_arguments(overrides, None)[0]

"""The cells of a sweep, each with its resolved config."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra._internal.hydra import Hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from hippa.errors import InputError
from hippa.experiment.settings import chosen_options, resolve

# These always stand in a run's name, unless they have their plain option.
NAMED = {"optimizer": None, "problem": "distillation", "loss": "none", "weighting": "none"}


@dataclass(frozen=True)
class Cell:
    """`setting` is the run's name less the seed: cells that share it are replicates."""

    setting: str
    config: dict[str, Any]
    choices: dict[str, str]

    @property
    def name(self) -> str:
        return f"{self.setting} seed={self.config['seed']}"


def plan(hydra: Hydra, name: str, master: DictConfig, multirun: bool) -> list[Cell]:
    """Composing takes a tenth of a second, so it is done once for each combination of group options."""
    parser = OverridesParser.create(hydra.config_loader)
    rows = [list(master.hydra.overrides.task)]
    if multirun:
        own = [f"{key}={values}" for key, values in (master.hydra.sweeper.get("params") or {}).items()]
        try:
            rows = BasicSweeper.split_arguments(parser.parse_overrides([*own, *rows[0]]), None)[0]
        except ValueError as error:
            raise InputError(f"An axis of the sweep is not valid ({error}). Check each range.") from error
        if not rows:
            raise InputError("An axis of the sweep has no values. Check each range and glob.")
    axes = [_key(column[0]) for column in zip(*rows, strict=True) if len(set(column)) > 1]
    values = {axis for axis in axes if not hydra.config_loader.get_group_options(axis.partition("@")[0])}

    @cache
    def composed(overrides: tuple[str, ...]) -> tuple[DictConfig, dict[str, str], bool]:
        config = hydra.compose_config(name, [*overrides, *master.hydra.overrides.hydra], RunMode.RUN)
        HydraConfig.instance().set_config(config)
        choices = chosen_options(config.hydra.runtime.choices)
        plain = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
        return plain, choices, "seed}" in OmegaConf.to_yaml(plain)

    @cache
    def resolved(row: tuple[str, ...]) -> Cell:
        base, choices, _ = composed(tuple(item for item in row if _key(item) not in values))
        config = base.copy()
        OmegaConf.set_struct(config, True)
        changes = parser.parse_overrides([item for item in row if _key(item) in values])
        ConfigLoaderImpl._apply_overrides_to_config(changes, config)
        words = [choices[group] for group, plain in NAMED.items() if choices.get(group, plain) != plain]
        words += [item.lstrip("+") for item in row if _key(item) in set(axes) - {*NAMED, "seed"}]
        return Cell(" ".join(words), resolve(config, choices, set(map(_key, row))), choices)

    def cell(row: Sequence[str]) -> Cell:
        """Most cells differ from another in the seed alone, and share the rest of its config."""
        seeds = [item.removeprefix("seed=") for item in row if item.startswith("seed=")]
        seed_is_used = composed(tuple(item for item in row if _key(item) not in values))[2]
        if "seed" not in values or seed_is_used or not (seeds and seeds[0].isdigit()):
            return resolved(tuple(row))
        shared = resolved(tuple(item for item in row if not item.startswith("seed=")))
        return Cell(shared.setting, {**shared.config, "seed": int(seeds[0])}, shared.choices)

    return [cell(row) for row in rows]


def _key(override: str) -> str:
    return override.lstrip("+~").partition("=")[0]

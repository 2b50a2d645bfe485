"""Giving a job the keys of its study's cases: the presets of its options, and its tuned winner's keys.

The command line beats a study, and a study beats the presets that an option such as `model=kernel` brings.
A study's own preset is more specific than its plain keys, and beats those.
"""

from collections.abc import Callable, Collection, Mapping
from functools import lru_cache, partial
from typing import Any, NamedTuple

from hydra.core.config_loader import ConfigLoader
from hydra.core.global_hydra import GlobalHydra
from hydra.types import RunMode
from omegaconf import Container, DictConfig, OmegaConf, open_dict

from hippa.errors import InputError
from hippa.experiment.saved_config import literal
from hippa.study.cases import Case, Cases
from hippa.utils.trees import flatten

# A file in one of these groups is an option. Any other file, such as a primary config, is part of the study.
OPTION_GROUPS = ("data", "corruption", "weighting", "model", "loss", "problem", "optimizer", "hydra")


class Applied(NamedTuple):
    """A job's config with the keys of its cases."""

    config: DictConfig
    tuned: list[str]  # The keys that the study looked up for this job. They follow from its other keys.
    warnings: list[str]


def cases_of(config: DictConfig) -> Cases:
    """Those of the config's study. It has none if there is no study."""
    study = config.get("study") or {}
    name = study.get("winners_from")
    source = _selected_study(GlobalHydra.instance().config_loader(), str(name)) if name else None
    return Cases(study, resolve=_plain, source=source)


def apply_cases(
    composed: DictConfig,
    choices: Mapping[str, str],
    overridden: Collection[str],
    study_keys: Callable[[], frozenset[str]],
) -> Applied:
    """Set the keys in a copy of the config. `study_keys` is slow, and is called on need."""
    if not composed.get("study"):  # A copy is slow too.
        return Applied(composed, [], [])
    config, tuned, of_candidate = composed.copy(), [], set()
    cases = cases_of(config)
    is_looked_up = "candidate" in config.study and OmegaConf.is_interpolation(config.study, "candidate")
    with open_dict(config):
        for preset in cases.presets(choices):
            keys = [key for key in preset.keys if key not in overridden]
            for key in keys:
                if _is_studys_own(preset, key, {*study_keys(), *overridden}) or key not in study_keys():
                    OmegaConf.update(config, key, literal(preset.keys[key]))
            if preset.is_candidate:
                of_candidate.update(keys)
                tuned += keys if is_looked_up else []
        winning_keys, warnings = cases.winner_of(partial(_value_of, config, choices))
        for key, value in winning_keys.items():
            if key not in overridden and key not in of_candidate:
                OmegaConf.update(config, key, literal(value))
                tuned.append(key)
    return Applied(config, tuned, warnings)


def keys_of_study(config_name: str | None, group_overrides: tuple[str, ...]) -> frozenset[str]:
    """The dotted keys that the study's files set. Composing loses which file a value came from."""
    return _keys_of_study(GlobalHydra.instance().config_loader(), config_name, group_overrides)


def _is_studys_own(preset: Case, key: str, set_by_study: set[str]) -> bool:
    """False if it is an option's file that brings the preset."""
    ((group, option),) = preset.where.items()
    node = f"study.presets.{group}.{option}"
    return not set_by_study.isdisjoint({node, node + key.removeprefix(group)})


def _value_of(config: DictConfig, choices: Mapping[str, str], key: str) -> Any:
    node = key.replace("/", ".")
    return choices.get(node) or _plain(OmegaConf.select(config, node))


def _plain(node: Any) -> Any:
    return OmegaConf.to_container(node, resolve=True) if OmegaConf.is_config(node) else node


@lru_cache(8)
def _selected_study(loader: ConfigLoader, name: str) -> Cases:
    """It is read and not composed, since Hydra would copy all its winners several times for each job."""
    if (file := _load(loader, f"experiment/{name}")) is None:
        raise InputError(f"study.winners_from names no study: there is no experiment/{name}.yaml.")
    return Cases(_plain(OmegaConf.select(file, "study")) or {})


def _load(loader: ConfigLoader, path: str) -> Container | None:
    source = next((source for source in loader.get_sources() if source.is_config(path)), None)
    return source.load_config(path).config if source else None


@lru_cache(64)
def _keys_of_study(
    loader: ConfigLoader, config_name: str | None, overrides: tuple[str, ...]
) -> frozenset[str]:
    keys: set[str] = set()
    for default in loader.compute_defaults_list(config_name, list(overrides), RunMode.RUN).defaults:
        path = default.config_path
        if path.partition("/")[0] in OPTION_GROUPS:
            continue
        if (file := _load(loader, path)) is not None:
            values: Any = OmegaConf.to_container(file)
            keys.update(key for key, _ in flatten(values, f"{default.package}." if default.package else ""))
    return frozenset(keys)

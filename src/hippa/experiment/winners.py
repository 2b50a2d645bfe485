"""`study.winners`: the keys that `hippa select` chose for each method and condition."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from omegaconf import DictConfig, OmegaConf, open_dict

from hippa.errors import InputError
from hippa.experiment.saved_config import literal

FORM = "study.winners needs the form [{where: {KEY: VALUE, ...}, set: {KEY: VALUE, ...}}, ...]."


@dataclass(frozen=True)
class Entry:
    """A job that has these options and values gets those keys."""

    where: dict[str, Any]  # By group, as in `optimizer/inner`, or by dotted key.
    keys: dict[str, Any]


def entries_of(config: DictConfig) -> list[Entry]:
    """Those of the study, if it has any."""
    node = OmegaConf.select(config, "study.winners")
    given = OmegaConf.to_container(node, resolve=True) if OmegaConf.is_config(node) else node or []
    if not (isinstance(given, list) and all(map(_is_entry, given))):
        raise InputError(FORM)
    return [Entry(entry["where"], entry["set"]) for entry in given]


def apply_winner(
    config: DictConfig, choices: Mapping[str, str], overridden: Collection[str]
) -> tuple[list[str], list[str]]:
    """Give the job its winner's keys, unless the command line sets them. Returns those, and any warnings."""
    if not (entries := entries_of(config) or _entries_of_presets(config)):
        return [], []

    def current(key: str) -> Any:
        value = choices.get(key.replace("/", ".")) or OmegaConf.select(config, key.replace("/", "."))
        return OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value

    for entry in entries:
        if all(current(key) == value for key, value in entry.where.items()):
            keys = {key: value for key, value in entry.keys.items() if key not in overridden}
            with open_dict(config):
                for key, value in keys.items():
                    OmegaConf.update(config, key, literal(value))
            return list(keys), _of_seed(config)
    job = {key: current(key) for entry in entries for key in entry.where}
    words = " ".join(f"{key}={value}" for key, value in job.items() if value is not None)
    return [], [f"The study has no tuned setting for {words}, so that runs with its defaults."]


def _entries_of_presets(config: DictConfig) -> list[Entry]:
    """A study of optimizers alone has its winners as presets, which already give the job its keys."""
    if OmegaConf.select(config, "study.tuning_seeds") is None:
        return []
    options = OmegaConf.select(config, "study.presets.optimizer") or {}
    return [Entry({"optimizer": option}, {}) for option in options]


def _of_seed(config: DictConfig) -> list[str]:
    if (seed := config.get("seed")) not in (OmegaConf.select(config, "study.tuning_seeds") or []):
        return []
    return [f"The winners were chosen on seed {seed}, so it cannot confirm them. Use other seeds."]


def _is_entry(entry: Any) -> bool:
    has_keys = isinstance(entry, dict) and entry.keys() == {"where", "set"}
    return has_keys and all(isinstance(part, dict) for part in entry.values())

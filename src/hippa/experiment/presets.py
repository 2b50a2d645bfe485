"""`study.presets`: keys that apply to one option only, so that `loss=sqc,mse` can set a key of SQC alone.

The command line beats a study, and a study beats the presets that an option such as `model=kernel` brings.
A study's own preset is more specific than its plain keys, and beats those.
"""

from collections.abc import Callable, Collection, Mapping
from functools import lru_cache
from typing import Any

from hydra.core.config_loader import ConfigLoader
from hydra.core.global_hydra import GlobalHydra
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict

from hippa.errors import InputError, check_integer, check_range, refuse_unknown, suggestion
from hippa.experiment.saved_config import literal
from hippa.utils.trees import flatten

# A file in one of these groups is an option. Any other file, such as a primary config, is part of the study.
OPTION_GROUPS = ("data", "corruption", "weighting", "model", "loss", "problem", "optimizer", "hydra")
STUDY_KEYS = ("presets", "candidate", "only", "lookup", "winners", "tuning_seeds", "config_dir")


def with_presets(
    composed: DictConfig,
    choices: Mapping[str, str],
    overridden: Collection[str],
    study_keys: Callable[[], frozenset[str]],
) -> DictConfig:
    """A copy with the presets of the chosen options applied. `study_keys` is slow, and is called on need."""
    if "study" not in composed:  # A copy is slow too.
        return composed
    config = composed.copy()
    with open_dict(config):
        study = config.get("study") or {}
        refuse_unknown(study, STUDY_KEYS, prefix="study.")
        for group, options in study.get("presets", {}).items():
            if group not in choices and "." not in group:  # Not every optimizer has a subgroup.
                raise InputError(f"study.presets.{group} names no config group. {suggestion(group, choices)}")
            if (option := choices.get(group)) is None:
                continue
            for key, value in _preset(options.get(option), study.get("candidate")).items():
                if f"{group}.{key}" in overridden:
                    continue
                preset_keys = {f"study.presets.{group}.{option}", f"study.presets.{group}.{option}.{key}"}
                is_studys_preset = not preset_keys.isdisjoint({*study_keys(), *overridden})
                if is_studys_preset or f"{group}.{key}" not in study_keys():
                    OmegaConf.update(config, f"{group}.{key}", literal(value))
    return config


def tuned_keys(composed: DictConfig, choices: Mapping[str, str], overridden: Collection[str]) -> list[str]:
    """Those of a candidate that the study looks up for each job. They follow from the job's other keys."""
    study = composed.get("study")
    if not (study and "candidate" in study and OmegaConf.is_interpolation(study, "candidate")):
        return []
    keys = []
    for group, options in study.get("presets", {}).items():
        if group in choices and OmegaConf.is_list(candidates := options.get(choices[group])):
            keys += [f"{group}.{key}" for key in _preset(candidates, study.candidate)]
    return [key for key in keys if key not in overridden]


def keys_of_study(config_name: str | None, group_overrides: tuple[str, ...]) -> frozenset[str]:
    """The dotted keys that the study's files set. Composing loses which file a value came from."""
    return _keys_of_study(GlobalHydra.instance().config_loader(), config_name, group_overrides)


def _preset(node: Any, candidate: Any) -> dict[str, Any]:
    if OmegaConf.is_list(node):
        index = check_integer("study.candidate", candidate, least=0)
        check_range("study.candidate", index, high=len(node) - 1)
        node = node[index]
    values: Any = OmegaConf.to_container(node, resolve=True) if node else {}
    return dict(flatten(values))


@lru_cache(64)
def _keys_of_study(
    loader: ConfigLoader, config_name: str | None, overrides: tuple[str, ...]
) -> frozenset[str]:
    keys: set[str] = set()
    for default in loader.compute_defaults_list(config_name, list(overrides), RunMode.RUN).defaults:
        path = default.config_path
        if path.partition("/")[0] in OPTION_GROUPS:
            continue
        if source := next((source for source in loader.get_sources() if source.is_config(path)), None):
            values: Any = OmegaConf.to_container(source.load_config(path).config)
            keys.update(key for key, _ in flatten(values, f"{default.package}." if default.package else ""))
    return frozenset(keys)

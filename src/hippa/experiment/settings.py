"""From Hydra's composed config to the plain values of one job."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, cast

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, OmegaConf, open_dict

from hippa.errors import InputError, check_integer, check_range, suggestion

# These groups' options always stand in a run's name, unless they have the plain one given here.
NAMED = {"optimizer": None, "model": "affine", "problem": "distillation", "loss": "none", "weighting": "none"}
STUDY_KEYS = ("presets", "candidate")


@dataclass(frozen=True)
class JobConfig:
    """One job's resolved config.

    Attributes
    ----------
    values : dict
        The config, without Hydra's own node.
    choices : dict
        Each group's option, by the dotted key of the group's node.
    label : str
        What the job runs, in words and without the seed. Jobs that share it are replicates.
    """

    values: dict[str, Any]
    choices: dict[str, str]
    label: str

    @property
    def run_name(self) -> str:
        """`tracking.run_name`, or else the label and the seed."""
        given = self.values["tracking"].get("run_name")
        return f"{self.label} seed={self.values['seed']}" if given is None else str(given)


def job_config(config: DictConfig, swept: Collection[str], saved_choices: Mapping[str, str]) -> JobConfig:
    """Resolve the config of the job that `HydraConfig` describes.

    Parameters
    ----------
    swept
        The keys that the sweep varies, which join the label.
    saved_choices
        The options of a run whose saved config this is. Such a config has no groups of its own.
    """
    hydra = HydraConfig.get()
    overrides = cast(list[str], OmegaConf.to_container(hydra.overrides.task, resolve=False))
    choices = {**saved_choices, **chosen_options(hydra.runtime.choices)}
    words = [choices[group] for group, plain in NAMED.items() if choices.get(group, plain) != plain]
    words += [item.lstrip("+") for item in overrides if key_of(item) in set(swept) - {*NAMED, "seed"}]
    values = resolve(config, choices, {key for item in overrides for key in _keys_set_by(item)})
    return JobConfig(values, choices, " ".join(words) or "run")


def resolve(composed: DictConfig, choices: Mapping[str, str], overridden: Collection[str]) -> dict[str, Any]:
    """Apply the study's presets for the chosen options, except to keys that were overridden.

    A preset belongs to one option, so `loss=sqc,mse` can set a key that only SQC has.
    """
    config = composed.copy() if "study" in composed else composed  # A copy is slow, and only presets need it.
    with open_dict(config):
        study = config.get("study") or {}
        for key in set(study) - set(STUDY_KEYS):
            raise InputError(f"There is no key study.{key}. {suggestion(key, STUDY_KEYS)}")
        for group, options in study.get("presets", {}).items():
            if group not in choices and "." not in group:  # Not every optimizer has a subgroup.
                raise InputError(f"study.presets.{group} names no config group. {suggestion(group, choices)}")
            preset = options.get(choices.get(group), {})
            if OmegaConf.is_list(preset):
                index = check_integer("study.candidate", study.get("candidate"), 0)
                preset = preset[int(check_range("study.candidate", index, 0, len(preset) - 1))]
            for key, value in preset.items():
                if f"{group}.{key}" not in overridden:
                    OmegaConf.update(config, f"{group}.{key}", value)
    keys = [key for key in config if key not in ("study", "hydra")]
    return {str(key): _plain(config, key) for key in keys}


def flatten(node: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each value under its dotted key."""
    for key, value in node.items():
        if isinstance(value, dict):
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def chosen_options(choices: Mapping[str, str | None]) -> dict[str, str]:
    """Each of our groups' options, by the dotted key of the group's node."""
    return {
        group.replace("/", "."): option
        for group, option in choices.items()
        if option is not None and not group.startswith("hydra/")
    }


def key_of(override: str) -> str:
    """The key or group that an override names."""
    return override.lstrip("+~").partition("=")[0]


def _keys_set_by(override: str) -> list[str]:
    key, value = key_of(override), override.partition("=")[2].strip()
    if not value.startswith("{"):
        return [key]
    return list(dict(flatten({key: OverridesParser.create().parse_override(override).value()})))


def _plain(config: DictConfig, key: Any) -> Any:
    value = config[key]
    is_container = OmegaConf.is_config(value)
    return OmegaConf.to_container(value, resolve=True, throw_on_missing=True) if is_container else value

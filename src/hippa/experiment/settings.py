"""From Hydra's composed config to the plain values of one run."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any, cast

from omegaconf import DictConfig, OmegaConf, open_dict

from hippa.errors import whole, within


def resolve(composed: DictConfig, choices: Mapping[str, str], overridden: Collection[str]) -> dict[str, Any]:
    """Apply the study's presets for the chosen options, except to keys that were overridden.

    A preset belongs to one option, so `loss=sqc,mse` can set a key that only SQC has.
    """
    config = composed.copy()
    with open_dict(config):
        study = config.pop("study", {})
        for group, options in study.get("presets", {}).items():
            preset = options.get(choices.get(group), {})
            if OmegaConf.is_list(preset):
                index = whole("study.candidate", study.candidate, 0)
                within("study.candidate", index, 0, len(preset) - 1)
                preset = preset[index]
            for key, value in preset.items():
                if f"{group}.{key}" not in overridden:
                    OmegaConf.update(config, f"{group}.{key}", value)
    return cast(dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True))


def flatten(node: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in node.items():
        if isinstance(value, dict):
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def chosen_options(choices: Mapping[str, str | None]) -> dict[str, str]:
    """Each of our groups' options, by the dotted key of the group's node."""
    return {
        group.replace("/", "."): option
        for group, option in choices.items()
        if option is not None and not group.startswith("hydra/")
    }

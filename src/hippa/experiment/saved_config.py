"""A run's config.yaml: writing it, and giving it back to Hydra."""

import re
from collections.abc import Mapping
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf

from hippa.errors import InputError
from hippa.tracking.record import Record
from hippa.utils.passwords import storable
from hippa.utils.trees import flatten

NAME = "saved_run"
# The config has each option's values, but not its name. This comment keeps those.
HEADER = "# Options: "


class _Dumper(getattr(yaml, "CSafeDumper", yaml.SafeDumper)):  # type: ignore[misc]
    """Also quotes text such as 1234e56, which OmegaConf reads as a number and PyYAML does not."""


_Dumper.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?[\d._]+[eE][-+]?\d+$"), list("-+.0123456789")
)


def to_yaml(settings: Mapping[str, Any], choices: Mapping[str, str]) -> str:
    """The text of config.yaml."""
    options = yaml.dump(dict(choices), Dumper=_Dumper, default_flow_style=True, width=10**6).strip()
    return f"{HEADER}{options}\n{dumped(storable(settings))}"


def dumped(node: Mapping[str, Any], *, is_compact: bool = False) -> str:
    """As YAML. The compact form has each innermost mapping or list on one line."""
    style = None if is_compact else False
    return yaml.dump(literal(node), Dumper=_Dumper, sort_keys=False, default_flow_style=style)


def values_as_given(run: Record, text: str) -> dict[str, Any]:
    """From its config.yaml, which also has the values that the data decided. Those are null again."""
    try:
        values = yaml.safe_load(text)
        for key in filter(None, run.tags.get("derived_params", "").split(",")):
            group, option = key.split(".")
            if option in values[group]:
                values[group][option] = None
        return dict(values)
    except (yaml.YAMLError, KeyError, TypeError, ValueError) as error:
        raise InputError("That run's config.yaml is damaged, or is not ours. Choose another run.") from error


def choices_of(run: Record, values: dict[str, Any]) -> dict[str, str]:
    """The params that name a group's option are those that are no value of the config."""
    groups = {key.rpartition(".")[0] for key, _ in flatten(values) if key.endswith("._target_")}
    groups |= {key for key, value in values.items() if value == {}} | {"experiment"}
    return {key: value for key, value in run.params.items() if key in groups}


def choices_in(text: str) -> dict[str, str]:
    """The options that the text's first line names. Runs from before version 0.3 have no such line."""
    first_line = text.partition("\n")[0]
    options = yaml.safe_load(first_line.removeprefix(HEADER)) if first_line.startswith(HEADER) else None
    return options if isinstance(options, dict) else {}


def register(values: Mapping[str, Any]) -> list[str]:
    """Make these values a primary config, and return the flags that choose it.

    They get the platform's keys, unless they have a defaults list of their own.
    """
    node = OmegaConf.create({"defaults": ["platform", "_self_"], **values})
    ConfigStore.instance().store(NAME, node, provider="hippa")
    return ["--config-name", NAME]


def unescaped(values: dict[str, Any]) -> Any:
    """The values as a job sees them, which undoes `literal`."""
    return OmegaConf.to_container(OmegaConf.create(values), resolve=True)


def literal(value: Any) -> Any:
    """Escape text that OmegaConf would interpolate, such as a path with "${" in it."""
    if isinstance(value, Mapping):
        return {key: literal(item) for key, item in value.items()}
    if isinstance(value, list):
        return [literal(item) for item in value]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value

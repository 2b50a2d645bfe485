"""A run's config.yaml: writing it, and giving it back to Hydra."""

import re
from collections.abc import Mapping
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf

from hippa.utils.passwords import storable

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
    return f"{HEADER}{options}\n{yaml.dump(literal(storable(settings)), Dumper=_Dumper, sort_keys=False)}"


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


def literal(value: Any) -> Any:
    """Escape text that OmegaConf would interpolate, such as a path with "${" in it."""
    if isinstance(value, Mapping):
        return {key: literal(item) for key, item in value.items()}
    if isinstance(value, list):
        return [literal(item) for item in value]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value

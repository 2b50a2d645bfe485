"""From the arguments of `hippa train` to those that Hydra is given."""

import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import yaml
from omegaconf import OmegaConf

from hippa.errors import InputError
from hippa.experiment import console, saved_config
from hippa.paths import CONFIGS

# Hydra's flags that say where the configs are, by each spelling, and its other flags that take a value.
PLACES = {
    **dict.fromkeys(["-cp", "--config-path"], "path"),
    **dict.fromkeys(["-cd", "--config-dir"], "dir"),
    **dict.fromkeys(["-cn", "--config-name"], "name"),
}
WITH_VALUE = ("-c", "--cfg", "-p", "--package", "-i", "--info")


@dataclass
class Arguments:
    """A command line, with its overrides apart from its flags. Hydra's own parser needs them together."""

    overrides: list[str] = field(default_factory=list)
    flags: list[str] = field(default_factory=list)
    users_folder: Path | None = None
    saved_choices: dict[str, str] = field(default_factory=dict)

    @property
    def runs_jobs(self) -> bool:
        """Whether Hydra will run the config, and not only show something."""
        shows = ("-c", "--cfg", "-i", "--info", "-h", "--help", "--hydra-help", "-sc", "--shell", "--version")
        return not any(flag.startswith(shows) and flag not in PLACES for flag in self.flags)


def parse(words: Sequence[str]) -> Arguments:
    """Sort the words, and settle which file is the primary config."""
    arguments, places, rest = Arguments(), dict[str, str](), list(words)
    while rest:
        word = rest.pop(0)
        flag, has_value, value = word.partition("=")
        if flag.startswith("--exp"):
            raise InputError("--experimental-rerun would unpickle a file. Use `hippa rerun RUN_ID`.")
        if flag in PLACES:
            if PLACES[flag] in places or not (has_value or rest):
                raise InputError(f"Give {flag} once, with its value.")
            places[PLACES[flag]] = value if has_value else rest.pop(0)
        elif word.startswith("-"):
            arguments.flags.append(word)
            if word in WITH_VALUE and rest and "=" not in rest[0] and not rest[0].startswith(("-", "~")):
                arguments.flags.append(rest.pop(0))
        else:
            arguments.overrides.append(word)
    _choose_configs(arguments, places)
    return arguments


def make_importable(folder: Path) -> None:
    """For the modules that a user's options name, here and in every process that a launcher starts."""
    sys.path.append(str(folder))
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(folder)]))


def _choose_configs(arguments: Arguments, places: dict[str, str]) -> None:
    main = _config_path(places["path"]) if "path" in places else CONFIGS
    added = _folder(Path(places["dir"]), "--config-dir") if "dir" in places else None
    name = places.get("name", "config").removesuffix(".yaml")
    if isinstance(main, Path) and main != CONFIGS:
        arguments.users_folder = main
    arguments.users_folder = added or arguments.users_folder
    if added and main == CONFIGS and "name" in places and (added / f"{name}.yaml").is_file():
        if (CONFIGS / f"{name}.yaml").exists():  # Hydra would find ours first.
            main, added = added, CONFIGS
    elif added and isinstance(main, Path):
        _warn_of_hidden_files(added, main)
    folders = [folder for folder in (main, added) if isinstance(folder, Path)]
    primary = next((path for folder in folders if (path := folder / f"{name}.yaml").is_file()), None)
    if primary and (values := _saved_run(primary)) is not None:
        arguments.saved_choices = saved_config.choices_in(primary.read_text())
        arguments.flags += saved_config.register(values)
        main, added = CONFIGS, arguments.users_folder
    else:
        arguments.flags += ["--config-name", name]
    arguments.flags += ["--config-path", str(main), *(["--config-dir", str(added)] if added else [])]


def _config_path(given: str) -> Path | str:
    """As in Hydra it is relative to the script. Failing that, it is relative to the working directory."""
    if given.startswith("pkg://"):
        return given
    beside_script = Path(sys.argv[0]).parent / given
    is_there = sys.argv[0].endswith(".py") and beside_script.is_dir()
    return _folder(beside_script if is_there else Path(given), "--config-path")


def _folder(path: Path, flag: str) -> Path:
    if not path.expanduser().is_dir():
        raise InputError(f"The folder {path} was not found. Check {flag}.")
    return path.expanduser().resolve()


def _saved_run(path: Path) -> dict[str, object] | None:
    """The values of a config that has no defaults list, as a run's config.yaml has none."""
    try:
        values = OmegaConf.to_container(OmegaConf.load(path))
    except (yaml.YAMLError, ValueError, OSError) as error:
        raise InputError(f"{path} is not valid YAML: {error}") from error
    return values if isinstance(values, dict) and "defaults" not in values else None  # type: ignore[return-value]


def _warn_of_hidden_files(added: Path, main: Path) -> None:
    for ours in main.rglob("*.yaml") if added != main else ():
        if (theirs := added / ours.relative_to(main)).is_file():
            remedy = "Add -cn config to use it" if ours == main / "config.yaml" else "Rename it"
            console.warn(f"{theirs} is hidden by {ours}, which Hydra finds first. {remedy}.")

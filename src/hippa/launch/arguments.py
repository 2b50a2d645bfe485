"""From the arguments of `hippa train` to those that Hydra is given."""

import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import OverrideParseException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from hippa.errors import InputError, warn
from hippa.experiment import saved_config
from hippa.experiment.config import key_of, unresolved
from hippa.moved import with_retired_keys
from hippa.utils.paths import CONFIGS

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
    module_folders: list[Path] = field(default_factory=list)  # Further ones, to import from after that one.
    search_path: list[str] = field(default_factory=list)  # The user's configs, which come before ours.
    saved_choices: dict[str, str] = field(default_factory=dict)

    @property
    def runs_jobs(self) -> bool:
        """Whether Hydra will run the config, and not only show something."""
        shows = ("-c", "--cfg", "-i", "--info", "-h", "--help", "--hydra-help", "-sc", "--shell", "--version")
        return not any(flag.startswith(shows) and flag not in PLACES for flag in self.flags)


def parse(words: Sequence[str]) -> Arguments:
    """Sort the words, and settle which file is the primary config."""
    arguments = Arguments()
    places: dict[str, str] = {}
    rest = list(words)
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
    arguments.overrides = with_retired_keys(arguments.overrides)
    _choose_configs(arguments, places)
    return arguments


def make_importable(folder: Path) -> None:
    """For the modules that a user's options name, here and in every process that a launcher starts."""
    sys.path.append(str(folder))
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(folder)]))


def _choose_configs(arguments: Arguments, places: dict[str, str]) -> None:
    main = _config_path(places["path"]) if "path" in places else CONFIGS
    added = existing_folder(Path(places["dir"]), "--config-dir") if "dir" in places else None
    name = places.get("name", "config").removesuffix(".yaml")
    users_main = main if isinstance(main, Path) and main != CONFIGS else None
    arguments.users_folder = added or users_main
    # A config.yaml in the added folder is the primary config only if -cn asks for it.
    folders = [added, main] if main == CONFIGS and "name" in places else [main, added]
    files = [folder / f"{name}.yaml" for folder in folders if isinstance(folder, Path)]
    primary = next((file for file in files if file.is_file()), None)
    values = _load(primary) if primary else {}

    if primary and "defaults" not in values:  # It is a run's config.yaml.
        arguments.saved_choices = saved_config.choices_in(primary.read_text(encoding="utf-8"))
        arguments.flags += saved_config.register(values)
        main, added = CONFIGS, arguments.users_folder
    elif added and primary == CONFIGS / f"{name}.yaml" and (added / f"{name}.yaml").is_file():
        warn(f"{added / name}.yaml is not used. Add -cn {name} to use it.")
        arguments.flags += saved_config.register(values)
    else:
        arguments.flags += ["--config-name", name]
    arguments.flags += ["--config-path", str(main)]
    if added:
        arguments.flags += ["--config-dir", str(added)]
    if main == CONFIGS:
        arguments.search_path = [f"file://{added}"] if added and added != CONFIGS else []
        if added and (tuned_in := _folder_of_tuning(arguments.overrides, added)):
            arguments.search_path.append(f"file://{tuned_in}")
            arguments.users_folder = tuned_in
        arguments.search_path += _searchpath_key(arguments.overrides, values)
        _warn_of_replaced_options(arguments.search_path)


def _folder_of_tuning(overrides: list[str], added: Path) -> Path | None:
    """`study.config_dir` of the chosen study: where its winners' options are. Hydra takes only one -cd."""
    names = [override.partition("=")[2] for override in overrides if key_of(override) == "experiment"]
    if not (names and (path := added / "experiment" / f"{names[-1]}.yaml").is_file()):
        return None
    study = _load(path).get("study")
    folder = study.get("config_dir") if isinstance(study, dict) else None
    if not folder:
        return None
    # It is named from the -cd folder, so that both can move. Version 0.4 wrote an absolute path.
    named = Path(str(folder)).expanduser()
    if found := next(filter(Path.is_dir, [added / named, named]), None):
        return found.resolve()
    endings = [Path(*named.parts[start:]) for start in range(1, len(named.parts))]
    moved = (base / ending for ending in endings for base in (added.parent, Path.cwd()))
    if found := next((one for one in moved if one.is_dir() and ".." not in one.parts), None):
        warn(f"{named}, which study.config_dir names in {path}, is gone. {found} is used in its place.")
    return existing_folder(found or named, f"study.config_dir in {path}")


def _config_path(given: str) -> Path | str:
    """As in Hydra it is relative to the script. Failing that, it is relative to the working directory."""
    if given.startswith("pkg://"):
        return given
    beside_script = Path(sys.argv[0]).parent / given
    is_there = sys.argv[0].endswith(".py") and beside_script.is_dir()
    return existing_folder(beside_script if is_there else Path(given), "--config-path")


def existing_folder(path: Path, flag: str) -> Path:
    """The absolute path of the folder that a flag or a key names."""
    if not path.expanduser().is_dir():
        raise InputError(f"The folder {path} was not found. Check {flag}.")
    return path.expanduser().resolve()


def _load(path: Path) -> dict[str, Any]:
    try:
        values = unresolved(OmegaConf.load(path))
    except (yaml.YAMLError, ValueError, OSError) as error:
        raise InputError(f"{path} is not valid YAML: {error}") from error
    if not isinstance(values, dict):
        raise InputError(f"{path} holds a list, and a primary config maps keys to values. Choose another.")
    return values


def _searchpath_key(overrides: list[str], primary: dict[str, Any]) -> list[str]:
    """The value of `hydra.searchpath`. If it is malformed, Hydra will say so."""
    try:
        paths = (primary.get("hydra") or {}).get("searchpath", [])
        for override in overrides:
            if key_of(override) == "hydra.searchpath":
                paths = OverridesParser.create().parse_override(override).value()
        return [str(path) for path in OmegaConf.create(paths)] if isinstance(paths, list) else []
    except (OverrideParseException, OmegaConfBaseException):
        return []


def _warn_of_replaced_options(search_path: list[str]) -> None:
    for folder in search_path:
        for ours in sorted(CONFIGS.glob("*/**/*.yaml")):
            theirs = Path(folder.removeprefix("file://")) / ours.relative_to(CONFIGS)
            if theirs.is_file() and not theirs.samefile(ours):
                warn(f"{theirs} takes the place of hippa's own option of that name.")

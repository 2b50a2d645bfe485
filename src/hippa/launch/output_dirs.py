"""Hydra's output directories. Results go to MLflow, so the default ones stay only if a job wrote there."""

import os
from contextlib import suppress
from pathlib import Path

import yaml
from omegaconf import DictConfig

from hippa.experiment.config import unresolved
from hippa.utils.paths import CONFIGS, state_folder


def overrides_if_read_only() -> list[str]:
    """Hydra must be able to make its directories, even where the working directory is not ours."""
    if os.access(".", os.W_OK):
        return []
    return [f"hydra.{kind}.dir='{state_folder()}/{_default(kind)}'" for kind in ("run", "sweep")]


def default_dir(config: DictConfig, kind: str) -> Path | None:
    """The `run` or `sweep` directory, unless the user chose it."""
    node = config.hydra[kind]
    is_default = str(unresolved(node)["dir"]).endswith(_default(kind))
    return Path(node.dir).absolute() if is_default else None


def remove_if_unused(directory: Path) -> None:
    """Remove empty logs and folders, and the directory itself if Hydra's own multirun.yaml is all it has."""
    for folder, _, names in os.walk(directory, topdown=False):
        with suppress(OSError):
            for path in (Path(folder, name) for name in names if name.endswith(".log")):
                if not path.stat().st_size:
                    path.unlink()
            if os.listdir(folder) == ["multirun.yaml"]:
                os.unlink(Path(folder, "multirun.yaml"))
            os.rmdir(folder)
    with suppress(OSError):
        for parent in directory.parents[:2]:  # The day's, and outputs/ or multirun/.
            parent.rmdir()


def _default(kind: str) -> str:
    return yaml.safe_load((CONFIGS / "platform.yaml").read_text(encoding="utf-8"))["hydra"][kind]["dir"]

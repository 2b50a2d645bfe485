"""What the sections share."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir

from hippa.experiment.settings import resolve
from hippa.paths import CONFIGS
from hippa.tracking.store import Store


def configure(*overrides: str) -> dict[str, Any]:
    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        return resolve(compose("config", list(overrides)), {}, ())


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def store_in(folder: str | Path) -> Store:
    return Store(f"sqlite:///{folder}/mlflow.db")

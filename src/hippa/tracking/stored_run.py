"""A run as it is read back from a store. This module does not import MLflow."""

import math
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from hippa.tracking.record import CONFIG_PARAMS_TAG


@dataclass(frozen=True)
class StoredRun:
    """A run with the last value of each metric.

    Attributes
    ----------
    params : dict
        Those of its config, as text.
    history : callable
        Fetches one metric's values, by step.
    own_params : dict
        Those that the job's own code logged. They are no part of its setting.
    """

    name: str
    status: str
    params: dict[str, str]
    tags: dict[str, str]
    metrics: dict[str, float]
    history: Callable[[str], dict[int, float]]
    run_id: str = ""
    own_params: dict[str, str] = field(default_factory=dict)

    @property
    def is_job(self) -> bool:
        """Whether `hippa train` made it."""
        return "optimizer._target_" in self.params


def logged_value(stored: float | None) -> float:
    """MLflow's databases hold infinity as the largest finite number, and SQLite has no NaN."""
    if stored is None:
        return math.nan
    return math.copysign(math.inf, stored) if abs(stored) >= sys.float_info.max else stored


def split_params(params: Mapping[str, str], tags: Mapping[str, str]) -> tuple[dict[str, str], dict[str, str]]:
    """A run's params: those of its config, and those that its own code logged."""
    keys = set(tags[CONFIG_PARAMS_TAG].split(",")) if CONFIG_PARAMS_TAG in tags else set(params)
    of_config = {key: value for key, value in params.items() if key in keys}
    return of_config, {key: value for key, value in params.items() if key not in keys}

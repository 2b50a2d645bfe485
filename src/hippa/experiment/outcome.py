"""What a job tells its sweep."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Outcome:
    name: str
    termination: str = ""
    metrics: dict[str, float] = field(default_factory=dict)
    warning: str = ""
    error: str = ""
    # The name less the seed: outcomes that share it are replicates.
    setting: str = ""

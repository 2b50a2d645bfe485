"""What a reader is asked for, and what it gives."""

from dataclasses import dataclass, field

import numpy as np

from hippa.errors import InputError

NO_ID = "none"


@dataclass(frozen=True)
class Request:
    """`side` names the array or column to prefer. If the file holds `both` sides, it must have that name."""

    side: str
    both: bool = False
    id_column: str | None = None

    def choose(self, names: list[str], kind: str) -> str:
        if self.side in names:
            return self.side
        if len(names) == 1 and not self.both:
            return names[0]
        raise InputError(
            f"it holds the {kind} {names[:8]}. Give one file with {kind} named 'source' and 'target', "
            "or one file for each side."
        )

    def require_one_side(self) -> None:
        if self.both:
            raise InputError(
                "it holds one array. Give a second file as the target, "
                "or one file with arrays named 'source' and 'target'."
            )


@dataclass(frozen=True)
class Vectors:
    """`counting` says that the ids merely number the rows. `notes` tell the user what was assumed."""

    values: np.ndarray
    ids: list[str] | None = None
    counting: bool = False
    notes: list[str] = field(default_factory=list)


def counts_rows(values: np.ndarray) -> bool:
    return len(values) > 2 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())

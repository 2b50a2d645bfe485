"""What is asked of a file, and what it gives."""

from dataclasses import dataclass, field

import numpy as np

NO_ID = "none"
ID_FLAG = "--id-column (data.id_column)"


@dataclass(frozen=True)
class Request:
    """Which vectors to take from a file.

    Attributes
    ----------
    side : str
        What the vectors are, such as "source". A column or array of that name is preferred.
    both : bool
        Whether the file also holds the other side, so that a lone matrix will not do.
    id_column : str, optional
        The ids' column, by name or by its number from 1, or "none".
    column : str, optional
        The vectors' column, array, key or dotted path.
    own_flag : str, optional
        The flag that sets `column`, for messages, unless it is `--SIDE-column`.
    """

    side: str
    both: bool = False
    id_column: str | None = None
    column: str | None = None
    own_flag: str | None = None

    @property
    def flag(self) -> str:
        """How the user names the vectors' column."""
        return self.own_flag or f"--{self.side}-column (data.{self.side}_column)"


@dataclass(frozen=True)
class Vectors:
    """A matrix with one row for each item.

    Attributes
    ----------
    values : ndarray
        Finite numbers. They are memory-mapped where the format allows it.
    ids : list of str, optional
    counting : bool
        Whether the ids merely number the rows.
    notes : list of str
        What was assumed or left out.
    summary : str
        One line that says what was read.
    names : list of str, optional
        Each dimension's column, in a table that has a named column for each.
    """

    values: np.ndarray
    ids: list[str] | None = None
    counting: bool = False
    notes: list[str] = field(default_factory=list)
    summary: str = ""
    names: list[str] | None = None

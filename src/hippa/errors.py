"""The error for bad input, and the checks that raise it."""

import errno
import inspect
import math
import sys
import traceback
from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Real
from typing import Any

from hippa.utils.passwords import without_password

# Hydra's command line leaves all but true and false as text, and in Python any text is true.
FLAG_WORDS = {
    **dict.fromkeys(["true", "yes", "y", "on"], True),
    **dict.fromkeys(["false", "no", "n", "off"], False),
}


class InputError(ValueError):
    """A mistake that the user can mend. Commands show its message with no traceback."""


def warn(message: str) -> None:
    """Print a command's warning, which does not change its exit code."""
    print(f"warning: {without_password(message)}", file=sys.stderr)


def is_disk_full(error: BaseException) -> bool:
    """Whether the error is that of a full disk or a spent quota."""
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence with the known name that is nearest to a wrong one, or else with all of them."""
    known = sorted(known)
    if nearest := get_close_matches(name, known, n=1):
        return f"Did you mean {nearest[0]}?"
    return f"Choose from {', '.join(known)}." if known else "Remove it."


def summary_of(error: BaseException) -> str:
    """Our own message as it is, and any other with its type."""
    return str(error) if isinstance(error, InputError) else traceback.format_exception_only(error)[-1].strip()


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def check_above(name: str, value: Any, bound: float = 0) -> float:
    """Return the setting `name` as a float, if it is finite and greater than `bound`."""
    if not (_is_number(value) and value > bound):
        raise InputError(f"{name} must be a number greater than {bound}, got {value!r}.")
    return float(value)


def check_range(name: str, value: Any, low: float = 0, high: float = math.inf) -> float:
    """Return the setting `name` as a float, if it is finite and lies from `low` to `high`."""
    if not (_is_number(value) and low <= value <= high):
        raise InputError(f"{name} must be a number in [{low}, {high}], got {value!r}.")
    return float(value)


def check_integer(name: str, value: Any, least: int = 1) -> int:
    """Return the setting `name` as an int, if it is a whole number of at least `least`."""
    if not (_is_number(value) and value == int(value) >= least):
        raise InputError(f"{name} must be a whole number of at least {least}, got {value!r}.")
    return int(value)


def is_flag(parameter: inspect.Parameter) -> bool:
    """Whether a parameter of another's function takes true or false, by its annotation or its default."""
    annotations = (bool, bool | None, "bool", "bool | None")
    return parameter.annotation in annotations or isinstance(parameter.default, bool)


def check_flag(name: str, value: Any) -> bool:
    """Return the setting `name` as a bool, if it is one, or 0, 1 or None, or a word such as "no"."""
    if isinstance(value, str) and value.lower() in FLAG_WORDS:
        return FLAG_WORDS[value.lower()]
    if getattr(value, "ndim", 0) or value not in (True, False, None):
        raise InputError(f"{name} must be true or false, got {value!r}.")
    return bool(value)


def refuse_unknown(keys: Iterable[str], known: Iterable[str], prefix: str = "") -> None:
    """Raise for the first key that is not known, and name the nearest that is."""
    known = list(known)
    for key in keys:
        if key not in known:
            raise InputError(f"There is no key {prefix}{key}. {suggestion(str(key), known)}")


# Their names in version 0.2, which users' own parts may import.
above, within, whole = check_above, check_range, check_integer

"""What MLflow's stores take as keys and values. This module does not import MLflow."""

import hashlib
import posixpath
import re
from collections.abc import Mapping

MAX_KEY = 250
MAX_PARAM = 6000
MAX_TAG = 8000
MAX_NAME = 250  # Of a run. PostgreSQL and MySQL refuse longer ones, and SQLite would hide that.
_KEY_CHARACTERS = r"\w.\- :/"


def is_valid_key(key: str) -> bool:
    """Whether MLflow takes it for a param, a metric or a tag. It must also do as a file's relative path."""
    is_path = posixpath.normpath(key) == key and key != "." and not key.startswith(("..", "/"))
    return is_path and bool(re.fullmatch(f"[{_KEY_CHARACTERS}]{{1,{MAX_KEY}}}", key))


def valid_key(key: str) -> str:
    """The key, or else one like it with a hash of it, so that no two keys become one."""
    if is_valid_key(key):
        return key
    digest = _digest(key)
    stem = re.sub(rf"^\.|/|[^{_KEY_CHARACTERS}]", "_", key)
    return f"{stem[: MAX_KEY - len(digest) - 1]}-{digest}"


def valid_text(text: str, limit: int) -> str:
    """The text as a database can hold it. A cut one ends in a hash, so that no two texts become one."""
    # A file's name may have bytes that are no UTF-8, and PostgreSQL refuses a zero byte.
    text = text.encode(errors="backslashreplace").decode().replace("\0", r"\x00")
    if len(text) <= limit:
        return text
    ending = f"… {_digest(text)}"
    return text[: limit - len(ending)] + ending


def valid_entries(entries: Mapping[str, str], limit: int) -> dict[str, str]:
    """Params or tags, as a store takes them."""
    return {valid_key(key): valid_text(value, limit) for key, value in entries.items()}


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:8]

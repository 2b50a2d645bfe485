"""Seeing which files a job's parts open, through Python's audit events (PEP 578).

Libraries that open files in native code, such as h5py, raise no such events. So while a part is imported or
built, the texts and paths that its code passes to libraries are recorded too.
"""

import os
import re
import sys
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from types import FrameType
from typing import Any

from hippa.experiment.source_files import is_local

LISTINGS = ("os.listdir", "os.scandir")
GLOBS = ("glob.glob/2", "pathlib.Path.glob", "pathlib.Path.rglob")
EVENTS = frozenset({"open", "exec", *LISTINGS, *GLOBS})
WRITING = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_APPEND
# What these modules open is no input of a part, even if the part called them.
BYSTANDERS = ("importlib._bootstrap", "_frozen_importlib", "linecache", "mlflow", "hippa.tracking")
# The libraries for these formats open their files in native code.
NATIVE_FORMATS = (".h5", ".hdf5", ".nc", ".parquet", ".arrow", ".feather", ".safetensors", ".onnx")
MAY_BE_PATH = re.compile(r"/|\.\w+$")
MAX_LISTED = 1000  # Of a list that is passed, this many items are looked at.


@dataclass
class Reads:
    """What some code has read. The paths are absolute."""

    files: set[Path] = field(default_factory=set)
    listed_folders: set[Path] = field(default_factory=set)
    glob_patterns: set[Path] = field(default_factory=set)
    arguments: set[str] = field(default_factory=set)  # Those that may name a file. They may be relative.


@dataclass
class Access:
    """What one job has read and written so far."""

    by_group: dict[str, Reads]  # For each group that has a user's part, while that was built.
    by_module: dict[Path, Reads] = field(default_factory=lambda: defaultdict(Reads))  # At any other time.
    written: set[Path] = field(default_factory=set)
    group: str | None = None  # The one that is being built.


# What each local module read while it was imported. That happens once, and counts for every later job.
read_on_import: dict[Path, Reads] = defaultdict(Reads)
_access: Access | None = None


@contextmanager
def recording(access: Access | None) -> Iterator[None]:
    """Record the block's access to files in this object, or with None nowhere."""
    global _access
    if access is not None:
        _install_hook()
    outer, _access = _access, access
    try:
        yield
    finally:
        _access = outer


@contextmanager
def building(group: str) -> Iterator[None]:
    """Count what the block reads, in any thread, as that config group's."""
    if (access := _access) is None or group not in access.by_group:
        yield
        return
    outer, access.group = access.group, group
    try:
        with recording_arguments():
            yield
    finally:
        access.group = outer


@contextmanager
def recording_arguments() -> Iterator[None]:
    """Record the paths that a user's code passes to libraries, unless a debugger is already tracing.

    This slows each call a little, so it is not used during the solve.
    """
    is_free = _access is not None and sys.gettrace() is None
    if is_free:
        sys.settrace(_on_call)
    try:
        yield
    finally:
        if is_free and sys.gettrace() is _on_call:
            sys.settrace(None)


def _on_call(frame: FrameType, event: str, _: Any) -> None:
    caller = frame.f_back
    if caller is None or not _is_local_code(caller.f_code.co_filename):
        return
    module = str(frame.f_globals.get("__name__"))
    if _is_local_code(frame.f_code.co_filename) or module.startswith(BYSTANDERS) or _access is None:
        return
    values = [*frame.f_locals.values()]
    values += [item for value in values if type(value) in (list, tuple) for item in value[:MAX_LISTED]]
    texts = {str(value) for value in values if type(value) in (str, type(Path()))}
    # The standard library's own reads are seen. It only shows here that a path is being put together.
    if module.partition(".")[0] in sys.stdlib_module_names:
        texts = {text for text in texts if text.endswith(NATIVE_FORMATS)}
    if paths := set(filter(MAY_BE_PATH.search, texts)):
        for reads in _readers(_access, caller, is_import=False):
            reads.arguments |= paths


@cache
def _is_local_code(filename: str) -> bool:
    return os.path.isabs(filename) and is_local(Path(filename))


@cache  # An audit hook cannot be removed.
def _install_hook() -> None:
    sys.addaudithook(_hook)


def _hook(event: str, arguments: tuple[Any, ...]) -> None:
    if event in EVENTS and (access := _access) is not None:
        # An error here would abort the user's own call. Its argument may be a file descriptor, or invalid.
        with suppress(TypeError, ValueError, OSError, AttributeError):
            _record(access, event, arguments, caller=sys._getframe(1))


def _record(access: Access, event: str, arguments: tuple[Any, ...], caller: FrameType) -> None:
    path = Path(os.path.abspath(_path_in(event, arguments)))
    if event == "open" and arguments[2] & WRITING:
        access.written.add(path)
        return
    for reads in _readers(access, caller, is_import=event == "exec"):
        if event in GLOBS:
            reads.glob_patterns.add(path)
        elif event in LISTINGS:
            reads.listed_folders.add(path)
        elif is_local(path):
            reads.files.add(path)


def _path_in(event: str, arguments: tuple[Any, ...]) -> str:
    if event == "exec":  # A module that is imported by a computed name shows only here.
        return arguments[0].co_filename
    if event == "glob.glob/2":
        return os.path.join(arguments[2] or "", arguments[0])
    if event in GLOBS:
        return os.path.join(arguments[0], "**" if event.endswith("rglob") else "", arguments[1])
    return os.fsdecode(arguments[0] or ".")


def _readers(access: Access, frame: FrameType | None, is_import: bool) -> list[Reads]:
    """Whom a read counts for: the group that is being built, or else the local module that asked for it."""
    local_frames: list[FrameType] = []
    while frame is not None:
        is_bystander = frame.f_globals.get("__name__", "").startswith(BYSTANDERS)
        if is_bystander and not local_frames and not is_import:
            return []
        if _is_local_code(frame.f_code.co_filename):
            local_frames.append(frame)
        frame = frame.f_back
    readers = [access.by_group[access.group]] if access.group else []
    imported = (one for one in local_frames if one.f_code.co_name == "<module>")
    if (importing := next(imported, None)) and importing.f_globals.get("__name__") != "__main__":
        readers.append(read_on_import[Path(importing.f_code.co_filename)])
    if local_frames and not readers:
        readers.append(access.by_module[Path(local_frames[0].f_code.co_filename)])
    return readers

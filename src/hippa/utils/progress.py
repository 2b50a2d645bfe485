"""Telling the user how long work is going."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Protocol


class OnProgress(Protocol):
    """Is told each stage of the work in a few words, and the share that is done where that is known."""

    def __call__(self, stage: str, done: float | None = None, /) -> None: ...


def ignore_progress(stage: str, done: float | None = None) -> None:
    """The `OnProgress` that shows nothing."""


@contextmanager
def shown_progress(in_logs: bool = True) -> Iterator[OnProgress]:
    """A bar on a terminal or in a notebook. Elsewhere a line for each new stage, if `in_logs`."""
    from rich.console import Console  # Only here, so that importing the library does not wait for it.
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

    console = Console(stderr=True)
    said: set[str] = set()
    columns = BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), "{task.description}"
    bar = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    task, is_live = bar.add_task("", total=None), console.is_terminal or console.is_jupyter

    def on_progress(stage: str, done: float | None = None) -> None:
        bar.update(task, description=stage, completed=done, total=None if done is None else 1)
        kind = re.sub(r"[\d,]", "", stage)
        if in_logs and not is_live and kind not in said:
            said.add(kind)
            print(stage if done is None else f"{stage} ({done:.0%})", file=sys.stderr, flush=True)

    with bar if is_live else nullcontext():
        yield on_progress

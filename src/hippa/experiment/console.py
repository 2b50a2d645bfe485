"""What a sweep shows: one progress bar, then a table and its failures."""

import shlex
import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from statistics import median
from threading import Event, Thread

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn
from rich.table import Table

from hippa.experiment.outcome import Outcome
from hippa.tracking.store import Store

COLUMNS = {
    "rel_error": ".2e",
    "test_top1": ".3f",
    "test_accuracy": ".3f",
    "test_r2": ".3f",
    "grad_evals": ".0f",
    "solve_seconds": ".3f",
}
MAX_ROWS = 30
DIVERGED = "The solve diverged, and its last finite point was kept. Lower the learning rate."


@contextmanager
def progress_bar(total: int, count_done: Callable[[], int]) -> Iterator[None]:
    ended = Event()
    console = Console(stderr=True)
    with Progress("runs", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), console=console) as bar:
        task = bar.add_task("runs", total=total)

        def watch() -> None:
            while not ended.wait(0.3):
                bar.update(task, completed=count_done())

        watcher = Thread(target=watch, daemon=True)
        watcher.start()
        try:
            yield
        finally:
            ended.set()
            watcher.join()
            bar.update(task, completed=count_done())


def show_table(outcomes: list[Outcome]) -> None:
    """One row for each setting, with medians over its seeds."""
    settings: dict[str, list[Outcome]] = defaultdict(list)
    for outcome in outcomes:
        settings[outcome.setting].append(outcome)
    columns = [key for key in COLUMNS if any(key in outcome.metrics for outcome in outcomes)]
    table = Table("run", *columns, "termination", box=None)
    table.columns[0].overflow = "fold"
    for setting, runs in list(settings.items())[:MAX_ROWS]:
        cells = []
        for key in columns:
            values = [run.metrics[key] for run in runs if key in run.metrics]
            cells.append(format(median(values), COLUMNS[key]) if values else "")
        endings = Counter(run.termination for run in runs)
        ending = ", ".join(f"{n} {name}" if len(runs) > 1 else name for name, n in endings.items())
        table.add_row(setting, *cells, ending)
    console = Console(markup=False, emoji=False, width=None if sys.stdout.isatty() else 200)
    console.print(table)
    if len(outcomes) > len(settings):
        print("Values are medians over seeds.")
    if len(settings) > MAX_ROWS:
        print(f"{len(settings) - MAX_ROWS} more settings are in MLflow.")


def show_link(store: Store, experiment_id: str, uri_was_given: bool) -> None:
    command = "hippa ui" + (f" --tracking-uri {shlex.quote(store.shown)}" if uri_was_given else "")
    hint = "" if store.is_server else f" (start `{command}` first)"
    print(f"Charts{hint}: {store.charts_link(experiment_id)}")


def show_failures(outcomes: list[Outcome]) -> bool:
    """Print each distinct warning and failure once, and return whether anything failed."""
    for warning in sorted({outcome.warning for outcome in outcomes if outcome.warning}):
        print(f"warning: {warning}", file=sys.stderr)
    failures: dict[str, list[str]] = defaultdict(list)
    for outcome in outcomes:
        if outcome.error or outcome.termination == "diverged":
            failures[outcome.error or DIVERGED].append(outcome.name)
    for message, names in failures.items():
        others = f" and {len(names) - 1} more" if len(names) > 1 else ""
        where = "" if len(names) == len(outcomes) else f" [{names[0]}{others}]"
        print(f"error: {message}{where}", file=sys.stderr)
    return bool(failures)

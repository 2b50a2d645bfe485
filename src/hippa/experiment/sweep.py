"""From a sweep's cells to its runs: check all, skip what is done, run the rest, and say how it went."""

import shlex
import sys
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from joblib import effective_n_jobs

from hippa.errors import InputError
from hippa.experiment import console
from hippa.experiment.identity import job_for
from hippa.experiment.job import FULL, Job, leave_failure
from hippa.experiment.plan import Cell
from hippa.experiment.pool import Event, run_here, run_in_workers
from hippa.experiment.preflight import preflight
from hippa.experiment.slurm import Slurm
from hippa.signals import Interrupted, uninterrupted
from hippa.tracking.ledger import Ledger
from hippa.tracking.record import Record, now
from hippa.tracking.store import Store

Runner = Callable[[Sequence[Job], Path], Generator[Event, None, None]]


def run_sweep(cells: Sequence[Cell], launcher: dict[str, Any] | None, arguments: list[str]) -> int:
    """`launcher` is Hydra's node, or None for a single run. Returns the exit code."""
    digests = preflight(cells)
    tracking, resume = cells[0].config["tracking"], cells[0].config.get("resume")
    store = Store(tracking["uri"])
    runner = _runner(launcher, store)
    again = shlex.join(
        ["hippa", "train", *(a for a in arguments if not a.startswith("resume=")), "resume=true"]
    )
    go_on = f"To go on: {again.replace(store.uri, store.shown)}"
    outcomes: list[console.Outcome] = []
    with Ledger(store, tracking.get("spool")) as ledger:
        jobs = [job_for(cell, digests[cell.setting], ledger.sweep, 1 if launcher else None) for cell in cells]
        experiment_ids = [ledger.experiment_id(job.record.experiment) for job in jobs]
        ledger.recover()
        if resume:
            jobs, outcomes = _unfinished(jobs, ledger)
            print(f"Resuming: {len(outcomes)} finished before, {len(jobs)} to run.", flush=True)
        try:
            with console.progress_bar(len(jobs), shown=launcher is not None and bool(jobs)) as advance:
                conduct(jobs, runner, ledger, outcomes, advance)
        except Interrupted as interrupt:
            console.show_failures(outcomes)
            print(f"Interrupted. Finished runs are kept. {go_on}", file=sys.stderr)
            return interrupt.exit_code
        except OSError as error:
            if error.errno not in FULL:
                raise
            raise InputError(
                f"The disk of {ledger.folder.parent} is full. Free some space. {go_on}"
            ) from error
        ledger.send(now=True)

    if recorded := [outcome for outcome in outcomes if outcome.record.curve]:
        console.show_table(recorded)
        console.show_link(store, experiment_ids[0], uri_was_given=bool(tracking["uri"]))
    failed = console.show_failures(outcomes)
    if ledger.unsent:
        raise InputError(f"{ledger.trouble} {ledger.unsent} result(s) wait in {ledger.folder}. {go_on}")
    return int(failed)


def conduct(
    jobs: Sequence[Job],
    runner: Runner,
    ledger: Ledger,
    outcomes: list[console.Outcome],
    advance: Callable[[], None] = lambda: None,
) -> None:
    """However this ends, the workers are gone and no run is left open."""
    opened: dict[str, Job] = {}
    try:
        with closing(runner(jobs, ledger.folder)) as events:
            for job, done in events:
                with uninterrupted():
                    token = job.record.token
                    if done:
                        record = Record.read(ledger.folder / token)
                        outcomes.append(
                            console.Outcome(job.setting, replace(record, params={}, curve=record.curve[-1:]))
                        )
                        advance()
                        opened.pop(token, None)
                        ledger.send(token)
                    else:
                        opened[token] = job = replace(job, record=replace(job.record, started=now()))
                        ledger.open(job.record)
    except BaseException as error:
        with uninterrupted():
            for job in opened.values():
                status = "KILLED" if isinstance(error, KeyboardInterrupt) else "FAILED"
                leave_failure(
                    job,
                    ledger.folder,
                    status,
                    str(error) if status == "FAILED" else "The sweep was interrupted.",
                )
            ledger.send(*ledger.on_disk())
        raise


def _runner(launcher: dict[str, Any] | None, store: Store) -> Runner:
    kind = launcher["_target_"].rpartition(".")[2] if launcher else "BasicLauncher"
    if launcher is None or kind == "BasicLauncher":
        return run_here
    if kind == "Slurm":
        return Slurm(launcher, store.database).run
    if kind != "JoblibLauncher":
        raise InputError(f"{kind} is not supported. Use hydra/launcher=joblib, basic or slurm.")
    if launcher["n_jobs"] == 0:
        raise InputError("hydra.launcher.n_jobs must be a count of workers, or -1 for all cores.")
    return partial(run_in_workers, workers=effective_n_jobs(launcher["n_jobs"]))


def _unfinished(jobs: Sequence[Job], ledger: Ledger) -> tuple[list[Job], list[console.Outcome]]:
    """The jobs still to run, each cell once, and the outcomes of the others."""
    finished = cache(ledger.finished)
    cells = {
        (job.record.experiment, job.record.tags["setting"], job.record.params["seed"]): job for job in jobs
    }
    left, outcomes = [], []
    for (experiment, setting, seed), job in cells.items():
        if record := finished(experiment, setting).get(seed):
            outcomes.append(console.Outcome(job.setting, record))
        else:
            left.append(job)
    return left, outcomes

"""What came of a run, and which of several runs of one job counts."""

from collections.abc import Sequence
from enum import StrEnum

from hippa.tracking.stored_run import StoredRun

TARGET = "stop.rel_error"


class Outcome(StrEnum):
    """Each run has exactly one."""

    FINISHED = "finished"  # It has final metrics, and reached its target if it had one.
    MISSED_TARGET = "missed_target"  # It has final metrics, but no cost of reaching the target.
    FAILED = "failed"  # It counts against its setting.
    UNFINISHED = "unfinished"  # It was interrupted or is still running, and says nothing of its setting.

    @property
    def has_result(self) -> bool:
        """Whether the run's last metrics are final ones."""
        return self in (Outcome.FINISHED, Outcome.MISSED_TARGET)


def outcome_of(run: StoredRun) -> Outcome:
    """The run's outcome, from its status and the way that its solve ended."""
    if run.status == "FAILED":
        return Outcome.FAILED
    # Any program can mark a run FINISHED, but only its job says how the solve ended.
    lacks_ending = run.is_job and "attempt" in run.tags and "termination" not in run.tags
    if run.status != "FINISHED" or lacks_ending:
        return Outcome.UNFINISHED
    if has_target(run) and run.tags.get("termination") != "target_reached":
        return Outcome.MISSED_TARGET
    return Outcome.FINISHED


def has_target(run: StoredRun) -> bool:
    """Whether the run was to stop at a given error. That setting has no effect if the truth is unknown."""
    return run.params.get(TARGET, "None") != "None" and "rel_error" in run.metrics


def counted_run(repeats: Sequence[StoredRun]) -> StoredRun:
    """Of one job's runs, oldest first: the newest with a result, else the newest failure, else the newest.

    A repeat that crashed or was killed does not undo a result.
    """

    def weight(run: StoredRun) -> tuple[bool, bool]:
        outcome = outcome_of(run)
        return outcome.has_result, outcome is Outcome.FAILED

    return max(reversed(repeats), key=weight)

"""Who made a run, and with which code. This module does not import MLflow."""

import getpass
import os
import subprocess
from collections.abc import Mapping
from functools import cache

from hippa import __version__
from hippa.tracking.record import FORMAT_VERSION, Record
from hippa.utils.paths import CHECKOUT


@cache
def provenance() -> dict[str, str]:
    """The tags that all runs of this process share."""
    commit = _git_commit()
    return {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "git_commit": commit,
        "mlflow.source.git.commit": commit,
        "mlflow.source.name": "hippa",
        "mlflow.source.type": "LOCAL",
        "mlflow.user": _user(),
    }


def code_differs(then: Mapping[str, str], now: Mapping[str, str]) -> bool:
    """From two runs' tags. Runs from before version 0.3 have no digest, and so differ from any new one."""
    return then.get("code_digest") != now.get("code_digest")


def changes_since(original: Record, repeat: Record) -> list[str]:
    """Why a repeat may not give its original's numbers."""
    changes = []
    if code_differs(original.tags, repeat.tags):
        version, commit = original.tags.get("version"), original.tags.get("git_commit", "unknown")
        changes.append(
            f"The code has changed since that run (hippa {version}, commit {commit[:7]}), "
            "so the numbers may differ."
        )
    if original.params.get("data.sha256") != repeat.params.get("data.sha256"):
        changes.append("The input data have changed since that run, so the numbers may differ.")
    return changes


def _user() -> str:
    try:
        return os.environ.get("MLFLOW_TRACKING_USERNAME") or getpass.getuser()
    except (KeyError, OSError):  # A container's user may have no name.
        return "unknown"


def _git_commit() -> str:
    if CHECKOUT is None:
        return "unknown"
    try:
        command = ["git", "rev-parse", "HEAD"]
        return subprocess.check_output(command, cwd=CHECKOUT, text=True, stderr=subprocess.DEVNULL).strip()
    except (OSError, subprocess.CalledProcessError):
        return "unknown"

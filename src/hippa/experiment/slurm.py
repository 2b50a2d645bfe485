"""Running jobs on a Slurm cluster, through submitit. Nodes share only the sweep's folder."""

import math
import re
import shutil
import subprocess
import time
from collections.abc import Generator, Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from hippa.errors import InputError, whole
from hippa.experiment.job import Job, leave_failure
from hippa.experiment.pool import Event, run_in_workers, warm_up
from hippa.tracking.ledger import SLURM_JOBS

NETWORK_FILE_SYSTEMS = re.compile(r"nfs|lustre|gpfs|beegfs|ceph|cifs|smb|gluster|panfs|weka|sshfs")
MOUNTS = Path("/proc/mounts")
POLL_SECONDS, QUEUE_POLL_SECONDS = 0.5, 5
# A shared file system may show a node's last files this much later than Slurm shows its end.
GRACE_SECONDS = 10
LOST = "Its Slurm job ended first. Raise hydra.launcher.timeout_min or mem_gb, and resume."


class Slurm:
    """Up to `max_jobs` array tasks share the cells. The other keys are submitit's."""

    def __init__(self, options: Mapping[str, Any], database: Path | None) -> None:
        self._options = {
            key: value for key, value in options.items() if value is not None and key != "_target_"
        }
        self._max_jobs = whole("hydra.launcher.max_jobs", self._options.pop("max_jobs"))
        self._least_cells = whole("hydra.launcher.cells_per_job", self._options.pop("cells_per_job"))
        if database is not None and NETWORK_FILE_SYSTEMS.search(kind := file_system_of(database)):
            raise InputError(
                f"The SQLite store {database} is on a shared file system ({kind}), where its locks cannot be "
                "trusted. Set tracking.uri to a server; or to SQLite on a local disk, with a shared "
                "tracking.spool."
            )
        if find_spec("submitit") is None:
            raise InputError(
                "hydra/launcher=slurm needs submitit. Install hippa with its extra, hippa[slurm]."
            )
        if shutil.which("sbatch") is None:
            raise InputError("There is no sbatch here. Run this on the cluster's login node.")

    def run(self, jobs: Sequence[Job], folder: Path) -> Generator[Event, None, None]:
        """Closing the iterator cancels the tasks."""
        size = max(self._least_cells, math.ceil(len(jobs) / self._max_jobs))
        batches = [jobs[start : start + size] for start in range(0, len(jobs), size)]
        tasks = self._submit(batches, folder) if batches else []
        arrays = sorted({task.job_id.partition("_")[0] for task in tasks})
        left = {
            job.record.token: (job, task) for batch, task in zip(batches, tasks, strict=True) for job in batch
        }
        last_seen = dict.fromkeys((task.job_id for task in tasks), time.monotonic())
        asked = time.monotonic()
        try:
            (folder / SLURM_JOBS).write_text("\n".join(arrays))
            while left:
                time.sleep(POLL_SECONDS)
                if time.monotonic() > asked + QUEUE_POLL_SECONDS and (queued := _queued()) is not None:
                    asked = time.monotonic()
                    last_seen |= dict.fromkeys(queued, asked)
                    for job, task in left.values():
                        if asked > last_seen[task.job_id] + GRACE_SECONDS:
                            leave_failure(job, folder, "FAILED", LOST, (task.stderr() or "")[-5000:])
                for token in left.keys() & {path.name for path in folder.iterdir()}:
                    yield Event(left.pop(token)[0], done=True)
        finally:
            if left:
                subprocess.run(["scancel", "--signal=KILL", *arrays], capture_output=True, check=False)
                subprocess.run(["scancel", *arrays], capture_output=True, check=False)

    def _submit(self, batches: list[Sequence[Job]], folder: Path) -> list[Any]:
        import submitit

        # Cluster names aside, AutoExecutor's own keys are few. The rest need its prefix.
        common = (
            "name",
            "timeout_min",
            "mem_gb",
            "cpus_per_task",
            "gpus_per_node",
            "nodes",
            "tasks_per_node",
        )
        options = {key if key in common else f"slurm_{key}": value for key, value in self._options.items()}
        try:
            executor = submitit.AutoExecutor(folder / "slurm", cluster="slurm", slurm_max_num_timeout=0)
            executor.update_parameters(**options)
            return executor.map_array(_run_batch, batches, [folder] * len(batches))
        except (RuntimeError, NameError, ValueError) as error:
            raise InputError(
                f"Slurm refused the sweep: {str(error).strip()[:400]}\nCheck the keys of hydra.launcher."
            ) from error


def file_system_of(path: Path) -> str:
    entries = [line.split() for line in MOUNTS.read_text().splitlines()] if MOUNTS.exists() else []
    kinds = {Path(entry[1].replace("\\040", " ")): entry[2] for entry in entries}
    return next((kinds[folder] for folder in path.parents if folder in kinds), "")


def _queued() -> list[str] | None:
    """None if Slurm does not answer, which says nothing about the tasks."""
    asked = subprocess.run(
        ["squeue", "--me", "--array", "--noheader", "--format=%i"],
        capture_output=True,
        text=True,
        check=False,
    )
    return None if asked.returncode else asked.stdout.split()


def _run_batch(jobs: Sequence[Job], folder: Path) -> None:
    warm_up()
    for _ in run_in_workers(jobs, folder, workers=1):
        pass

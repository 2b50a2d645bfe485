"""Running jobs on a Slurm cluster, through submitit. Nodes share only the sweep's folder."""

import math
import pickle
import re
import shutil
import signal
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from hippa.errors import InputError, check_integer
from hippa.launch.guard import Guard, ProcessDied, pack
from hippa.launch.hydra_jobs import ComposedJob, HydraState, settle
from hippa.launch.task_function import TaskFunction
from hippa.tracking.slurm_queue import cancel, queued
from hippa.tracking.spool import SLURM_JOBS

NETWORK_FILE_SYSTEMS = re.compile(r"nfs|lustre|gpfs|beegfs|ceph|cifs|smb|gluster|panfs|weka|sshfs")
MOUNTS = Path("/proc/mounts")
POLL_SECONDS = 0.5  # For the jobs' marks, which cost only a look at a folder.
QUEUE_POLL_SECONDS = 5  # For `squeue`, which loads the cluster's controller.
# A shared file system may show a node's last files this much later than Slurm shows its end.
GRACE_SECONDS = 10
ENDED = "slurm-ended"  # The folder in which each job leaves a mark when it ends.
LOG_TAIL = 5000  # Characters that are kept of a lost task's log: about one traceback.
# The keys of submitit's AutoExecutor itself. All others need the prefix "slurm_".
COMMON_KEYS = ("name", "timeout_min", "mem_gb", "cpus_per_task", "gpus_per_node", "nodes", "tasks_per_node")
LOST = "Its Slurm job ended first. Raise hydra.launcher.timeout_min or mem_gb, and resume."


class Slurm:
    """Up to `max_jobs` array tasks share Hydra's jobs. The other keys are submitit's."""

    def __init__(self, options: Mapping[str, Any], database: Path | None) -> None:
        self._options = {
            key: value for key, value in options.items() if value is not None and key != "_target_"
        }
        self._max_tasks = check_integer("hydra.launcher.max_jobs", self._options.pop("max_jobs"))
        self._least_jobs = check_integer("hydra.launcher.cells_per_job", self._options.pop("cells_per_job"))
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

    def run(self, state: HydraState, task: TaskFunction, jobs: Sequence[ComposedJob]) -> None:
        """Return when every task has ended. Whatever ends this sooner cancels the tasks."""
        size = max(self._least_jobs, math.ceil(len(jobs) / self._max_tasks))
        batches = [jobs[start : start + size] for start in range(0, len(jobs), size)]
        if not batches:
            return
        calls = [[(task.for_job(job.number), job) for job in batch] for batch in batches]
        submitted = self._submit(partial(_run_batch, state), calls, task.folder.path)
        arrays = sorted({slurm_task.job_id.partition("_")[0] for slurm_task in submitted})
        try:
            (task.folder.path / SLURM_JOBS).write_text("\n".join(arrays), encoding="utf-8")
            _wait(dict(zip(submitted, batches, strict=True)), task)
        except BaseException:
            cancel(arrays)
            raise

    def _submit(self, function: Callable[[Any], None], batches: list[Any], folder: Path) -> list[Any]:
        import submitit

        options = {
            key if key in COMMON_KEYS else f"slurm_{key}": value for key, value in self._options.items()
        }
        # submitit would end a task 90 s early, to let it save its state. Our jobs save theirs as they end.
        options.setdefault("slurm_signal_delay_s", 0)
        try:
            executor = submitit.AutoExecutor(folder / "slurm", cluster="slurm", slurm_max_num_timeout=0)
            executor.update_parameters(**options)
            return executor.map_array(function, batches)
        except (RuntimeError, NameError, ValueError) as error:
            raise InputError(
                f"Slurm refused the sweep: {str(error).strip()[:400]}\nCheck the keys of hydra.launcher."
            ) from error


def file_system_of(path: Path) -> str:
    """The type of the file system that holds the path."""
    if not MOUNTS.exists():
        return ""
    entries = [line.split() for line in MOUNTS.read_text(encoding="utf-8").splitlines()]
    kinds = {Path(entry[1].replace("\\040", " ")): entry[2] for entry in entries}
    return next((kinds[folder] for folder in path.parents if folder in kinds), "")


def _wait(batches: dict[Any, Sequence[ComposedJob]], task: TaskFunction) -> None:
    """A task has ended when its jobs have left their marks, or Slurm has not listed it for a while."""
    asked = time.monotonic()
    last_seen = {slurm_task.job_id: asked for slurm_task in batches}
    while batches:
        time.sleep(POLL_SECONDS)
        if time.monotonic() > asked + QUEUE_POLL_SECONDS and (listed := queued()) is not None:
            asked = time.monotonic()
            last_seen |= dict.fromkeys(listed, asked)
        marks = {path.name for path in (task.folder.path / ENDED).glob("*")}
        for slurm_task, jobs in list(batches.items()):
            left = [job for job in jobs if str(job.number) not in marks]
            if left and asked <= last_seen[slurm_task.job_id] + GRACE_SECONDS:
                continue
            del batches[slurm_task]
            for job in left:
                log = (slurm_task.stderr() or "")[-LOG_TAIL:]
                task.folder.fail(task.record(job.number, job.config), "FAILED", LOST, details=log)


def _run_batch(state: HydraState, calls: Sequence[tuple[TaskFunction, ComposedJob]]) -> None:
    """On a node. Slurm starts a preempted task again, and the jobs that have ended are then left out."""
    with closing(Guard()) as guard:
        for task, job in calls:
            if not task.folder.has_ended(task.token(job.number)):
                outcome = pickle.loads(guard.call(pack(state.run, (task, job.pickled))))
                if isinstance(outcome, ProcessDied) and outcome.signal_number == signal.SIGTERM:
                    continue  # Slurm is ending the task. If it does not start it again, the job is lost.
                settle(task, job, outcome)
            (task.folder.path / ENDED).mkdir(exist_ok=True)
            (task.folder.path / ENDED / str(job.number)).touch()

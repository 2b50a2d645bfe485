"""A real one-node Slurm, in a network namespace that has only loopback. It needs root."""

import os
import signal
import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import pytest
import torch

from hippa.launch import slurm
from processes import BIN, TINY, run_hippa, runs_in, scripted, started, statuses, until, waiting

CONFIG = """
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={0}/munge.sock
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
ReturnToService=2
KillWait=1
StateSaveLocation={0}/state
SlurmdSpoolDir={0}/spool
SlurmctldPidFile={0}/slurmctld.pid
SlurmdPidFile={0}/slurmd.pid
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=4000
PartitionName=debug Nodes=localhost Default=YES MaxTime=INFINITE State=UP
"""
# Without a second address the daemons cannot resolve any name.
NAMESPACE = (
    "ip link set lo up && ip address add 127.0.0.2/8 dev lo && hostname localhost && echo && exec sleep 3600"
)
SLURM = ["hydra/launcher=slurm", "hydra.launcher.cells_per_job=2"]


@pytest.fixture(scope="module")
def cluster():
    """The prefix of a command that runs on it."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        (folder / "slurm.conf").write_text(CONFIG.format(folder))
        (folder / "munge.key").write_bytes(os.urandom(128))
        holder = stack.enter_context(started(["unshare", "--net", "--uts", "sh", "-c", NAMESPACE], folder))
        assert holder.stdout.readline() == "\n"
        inside = [
            "nsenter",
            f"--target={holder.pid}",
            "--net",
            "--uts",
            "env",
            f"SLURM_CONF={folder}/slurm.conf",
        ]
        files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]
        for daemon in (
            ["munged", "--foreground", "--force", f"--socket={folder}/munge.sock", *files],
            ["slurmctld", "-D"],
            ["slurmd", "-D"],
        ):
            logged = ["sh", "-c", f'exec "$@" > {daemon[0]}.log 2>&1', "sh", *inside, *daemon]
            stack.enter_context(started(logged, folder))
            until((folder / "munge.sock").exists)
        until(lambda: b"idle" in subprocess.run([*inside, "sinfo"], capture_output=True).stdout)
        yield inside
        subprocess.run([*inside, "scancel", "--partition=debug"], check=True)
        until(lambda: not queue(inside))


@pytest.fixture(autouse=True)
def store(isolated, tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path}/mlflow.db")


def queue(cluster):
    return subprocess.check_output([*cluster, "squeue", "--noheader", "--format=%i"], text=True).split()


def on(cluster, folder, *arguments):
    return started([*cluster, BIN / "hippa", *arguments, *SLURM], folder)


def test_a_sweep_has_the_numbers_of_a_local_one(cluster, tmp_path):
    sweep = "train", "-m", "optimizer=hippa,hippa_p3", "seed=0,1", *TINY
    with on(cluster, tmp_path, *sweep) as process:
        output = process.communicate(timeout=300)[0]
    assert process.returncode == 0, output
    remote = {run.info.run_name: run.data.metrics["rel_error"] for run in runs_in()}
    local = f"sqlite:///{tmp_path}/local.db"
    assert run_hippa(tmp_path, *sweep, f"tracking.uri={local}")[0] == 0
    assert len(remote) == 4
    assert remote == {run.info.run_name: run.data.metrics["rel_error"] for run in runs_in(local)}


def test_a_killed_worker_or_a_cancelled_task_costs_only_its_cells(cluster, tmp_path):
    with on(cluster, tmp_path, *scripted(tmp_path, "die,none,wait")) as process:
        until(
            lambda: (
                waiting(tmp_path)
                and statuses().total() - statuses()["RUNNING"] == 2
                and len(queue(cluster)) == 1
            )
        )
        subprocess.run([*cluster, "scancel", *queue(cluster)], check=True)
        output = process.communicate(timeout=300)[0]
    assert process.returncode == 1, output
    assert statuses() == {"FINISHED": 1, "FAILED": 2}, output


def test_a_requeued_task_runs_only_the_jobs_that_had_not_ended(cluster, tmp_path):
    with on(cluster, tmp_path, *scripted(tmp_path, "none,wait")) as process:
        until(lambda: waiting(tmp_path) and statuses() == {"FINISHED": 1, "RUNNING": 1})
        (task,) = queue(cluster)
        subprocess.run([*cluster, "scontrol", "requeue", task], check=True)
        until(lambda: b"PENDING" in subprocess.check_output([*cluster, "squeue", "--format=%T"]))
        time.sleep(5)  # A node refuses a task whose credential it has only just revoked.
        subprocess.run([*cluster, "scontrol", "update", f"jobid={task}", "starttime=now"], check=True)
        until(lambda: len(waiting(tmp_path)) == 2)
        (tmp_path / "go").touch()
        output = process.communicate(timeout=120)[0]
    assert process.returncode == 0, output
    assert statuses() == {"FINISHED": 2}


def test_ctrl_c_cancels_the_tasks(cluster, tmp_path):
    with on(cluster, tmp_path, *scripted(tmp_path, "none,wait")) as process:
        until(lambda: waiting(tmp_path) and statuses()["FINISHED"] == 1)
        process.send_signal(signal.SIGINT)
        assert "resume=true" in process.communicate(timeout=60)[0]
    until(lambda: not queue(cluster))
    assert statuses()["FINISHED"] == 1
    assert not statuses()["RUNNING"]


def test_a_refused_submission_gets_one_message(cluster, tmp_path):
    with on(cluster, tmp_path, "train", "-m", "hydra.launcher.partition=absent", *TINY) as process:
        output = process.communicate(timeout=120)[0]
    assert process.returncode == 1
    assert "Slurm refused" in output
    assert "Traceback" not in output


def test_the_login_node_needs_no_gpu_and_a_task_gets_all_its_time(cluster, tmp_path, monkeypatch):
    monkeypatch.setenv("SQUEUE_STATES", "COMPLETED")  # It would hide every live task.
    with on(cluster, tmp_path, *scripted(tmp_path, "wait"), "device=cuda,cpu") as process:
        until(lambda: waiting(tmp_path))
        (script,) = tmp_path.rglob("*_submission.sh")
        assert "--signal=USR2@0" in script.read_text()
        time.sleep(2 * slurm.QUEUE_POLL_SECONDS + slurm.GRACE_SECONDS)
        (tmp_path / "go").touch()
        output = process.communicate(timeout=120)[0]
    endings = {run.data.params["device"]: run.info.status for run in runs_in()}
    assert endings == {"cpu": "FINISHED", "cuda": "FINISHED" if torch.cuda.is_available() else "FAILED"}, (
        output
    )

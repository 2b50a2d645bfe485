"""Small and read-only disks, in a mount namespace of the test's own. It needs root."""

import subprocess

from processes import BIN, TINY

OPTIONS = " ".join([*TINY, "tracking.uri=sqlite:///disk/mlflow.db", "resume=true"])
SWEEP = f"{BIN}/hippa train -m seed=0,1,2,3,4,5,6,7 {OPTIONS}"


def on_small_disk(folder, script):
    script = f"mkdir disk && mount -t tmpfs -o size=4m tmpfs disk && {script}"
    done = subprocess.run(
        ["unshare", "--mount", "sh", "-c", script],
        cwd=folder,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    assert "Traceback" not in done.stdout, done.stdout
    return done.stdout


def test_a_read_only_store_is_named_and_can_still_be_reported_on(tmp_path):
    report = f"{BIN}/hippa report --tracking-uri sqlite:///disk/mlflow.db"
    output = on_small_disk(
        tmp_path, f"{SWEEP} && mount -o remount,ro disk && {report} && {SWEEP}; echo exit $?"
    )
    assert "Report:" in output
    assert "read-only" in output
    assert output.endswith("exit 1\n")


def test_a_full_disk_is_named_and_the_sweep_goes_on_once_there_is_room(tmp_path):
    first = SWEEP.replace("0,1,2,3,4,5,6,7", "0")
    fill = "fallocate -l $(( ($(df --output=avail disk | tail -1) - 200) * 1024 )) disk/filler"
    report = f"{BIN}/hippa report --tracking-uri sqlite:///disk/mlflow.db"
    output = on_small_disk(
        tmp_path, f"{first} && {fill} && {SWEEP}; echo exit $?; rm disk/filler; {SWEEP} && {report}"
    )
    assert "is full" in output
    assert "exit 1\n" in output
    assert "8 runs, of which 0 failed" in output, output

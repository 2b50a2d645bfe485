"""The package, installed outside the checkout. Its dependencies are borrowed from this environment."""

import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pytest
import requests

from hippa.utils.paths import CHECKOUT
from processes import TINY, free_port, serving, started


def run(folder, *command):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def wheel(folder):
    run(folder, sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir=dist", CHECKOUT)
    return next(folder.glob("dist/*.whl"))


def git_url(folder):
    """Of the files as they are now, committed or not."""
    for name in run(
        CHECKOUT,
        "git",
        "ls-files",
        "--cached",
        "--others",
        "--exclude-standard",
        "conf",
        "src",
        "LICENSE",
        "README.md",
        "pyproject.toml",
        ".gitignore",
    ).splitlines():
        if (CHECKOUT / name).exists():
            (folder / "repository" / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(CHECKOUT / name, folder / "repository" / name)
    for command in ("init", "add .", "-c user.name=test -c user.email=test@example.org commit -m test"):
        run(folder / "repository", "git", *command.split())
    return f"git+{(folder / 'repository').as_uri()}"


@pytest.mark.parametrize("source", [wheel, git_url])
def test_every_command_works_in_any_folder(source, tmp_path):
    venv, work = tmp_path / "venv", tmp_path / "any folder"
    run(tmp_path, sys.executable, "-m", "venv", "--without-pip", venv)
    run(
        tmp_path,
        sys.executable,
        "-m",
        "pip",
        "--python",
        venv / "bin/python",
        "install",
        "--no-deps",
        source(tmp_path),
    )
    (next(venv.glob("lib/*/site-packages")) / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    work.mkdir()
    assert Path(run(work, venv / "bin/python", "-c", "import hippa; print(hippa.__file__)")).is_relative_to(
        venv
    )

    hippa = venv / "bin/hippa"
    assert "hippa_p3 sqc" in run(work, hippa, "train", "-m", "optimizer=hippa_p3,adam", *TINY)
    assert "2 runs" in run(work, hippa, "report")
    x = np.random.default_rng(0).normal(size=(200, 3))
    np.savez(work / "pairs.npz", source=x, target=2 * x)
    run(work, hippa, "align", "pairs.npz", "--out", "adapter")
    run(work, hippa, "apply", "adapter", "pairs.npz", "--out", "mapped.npy")
    np.testing.assert_allclose(np.load(work / "mapped.npy"), 2 * x, atol=1e-8)
    with started([hippa, "ui", "--port", str(free_port())], work) as ui:
        try:
            assert requests.get(ui.stdout.readline().strip(), timeout=60).ok
        finally:
            ui.terminate()
            ui.wait(60)
    assert {path.name for path in work.iterdir()} == {
        "mlruns",
        "report",
        "adapter",
        "pairs.npz",
        "mapped.npy",
    }

    port = free_port()
    command = [
        "mlflow",
        "models",
        "serve",
        "-m",
        work / "adapter/model",
        "--env-manager=local",
        "--port",
        str(port),
    ]
    with serving(command, tmp_path, port) as uri:
        answer = requests.post(f"{uri}/invocations", json={"inputs": [[1, 2, 3]]}, timeout=60).json()
    np.testing.assert_allclose(answer["predictions"], [[2, 4, 6]])

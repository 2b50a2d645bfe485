import html
import os
import re
import shutil
import subprocess

from processes import BIN, TINY, free_port, run_hippa, started


def rendered(link, folder):
    browser = os.environ.get("CHROMIUM") or shutil.which("chromium")
    quiet = "gpu quic background-networking component-update sync".split()  # noqa: SIM905
    flags = [
        "--headless",
        "--no-first-run",
        *(f"--disable-{name}" for name in quiet),
        f"--user-data-dir={folder}/browser",
    ]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)
    command = [browser, *flags, "--window-size=2400,2400", "--virtual-time-budget=30000", "--dump-dom", link]
    return html.unescape(
        subprocess.run(command, capture_output=True, text=True, timeout=200, check=True).stdout
    )


def test_the_printed_link_shows_the_sweeps_runs(tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path}/mlflow.db")
    printed = re.search(
        r"http://\S+", run_hippa(tmp_path, "train", "-m", "optimizer=hippa_p3,adam", *TINY)[1]
    )[0]
    port = free_port()
    with started([BIN / "hippa", "ui", "--port", str(port)], tmp_path) as ui:
        try:
            link = ui.stdout.readline().strip()
            assert link == printed.replace(":5000", f":{port}")
            page = rendered(link, tmp_path)
        finally:
            ui.terminate()
            ui.wait(60)
    assert "hippa_p3 sqc seed=0" in page and "adam sqc seed=0" in page and "rel_error" in page

import os
import re
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from processes import BIN, TINY, free_port, run_hippa, started

# MLflow draws each run's line twice, once for smoothing.
TWO_CURVES = """() => new Set(
    [...document.querySelectorAll(".trace .js-line[d]")].map(line => line.getAttribute("d"))
).size == 2"""
expect.set_options(timeout=120_000)


@pytest.fixture
def page():
    browser = os.environ.get("CHROMIUM") or shutil.which("chromium")
    assert browser, "Install Chromium, or set CHROMIUM to its path."
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(
            executable_path=browser, args=["--disable-gpu", "--disable-quic"]
        )
        page = chromium.new_page(viewport={"width": 1920, "height": 1080})
        page.set_default_timeout(120_000)
        yield page


def test_the_printed_link_shows_the_sweeps_runs(page, tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path}/mlflow.db")
    _, output = run_hippa(tmp_path, "train", "-m", "optimizer=hippa_p3,adam", *TINY)
    printed, port = re.search(r"http://\S+", output)[0], free_port()
    with started([BIN / "hippa", "ui", "--port", str(port)], tmp_path) as ui:
        try:
            link = ui.stdout.readline().strip()
            assert link == printed.replace(":5000", f":{port}")
            page.goto(link)
            # The runs are listed well before their charts are drawn, so each is waited for.
            page.get_by_placeholder("Search metric charts").fill("rel_error")
            chart = page.get_by_test_id("experiment-view-compare-runs-card")
            expect(chart.get_by_role("heading")).to_have_text(["rel_error"])
            for name in ("hippa_p3 sqc seed=0", "adam sqc seed=0"):
                expect(page.get_by_role("link", name=name)).to_be_visible()
                expect(chart).to_contain_text(name)
            page.wait_for_function(TWO_CURVES)
        finally:
            ui.terminate()
            ui.wait(60)

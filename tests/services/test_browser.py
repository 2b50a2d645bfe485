import os
import re
import shutil

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from processes import BIN, TINY, free_port, run_hippa, started

# MLflow draws each run's line twice, once for smoothing.
TWO_CURVES = """card => {
    const lines = [...card.querySelectorAll(".trace .js-line[d]")];
    const count = read => new Set(lines.map(read)).size;
    const axes = card.querySelector(".js-plotly-plot")?.layout;
    return count(line => line.getAttribute("d")) == 2 && count(line => line.style.stroke) == 2
        && axes.yaxis.type == "log";
}"""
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


@pytest.mark.parametrize(
    ("data", "error"), [(TINY, "rel_error"), (["data=files", "data.source=pairs.npz"], "test_rel_error")]
)
def test_the_printed_link_opens_on_the_error_curves(page, tmp_path, monkeypatch, data, error):
    x = np.random.default_rng(0).normal(size=(100, 4))
    np.savez(tmp_path / "pairs.npz", source=x, target=np.tanh(x))
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path}/mlflow.db")
    _, output = run_hippa(tmp_path, "train", "-m", "optimizer=hippa_p3,adam", *data)
    printed, port = re.search(r"http://\S+", output)[0], free_port()
    with started([BIN / "hippa", "ui", "--port", str(port)], tmp_path) as ui:
        try:
            link = ui.stdout.readline().strip()
            assert link == printed.replace(":5000", f":{port}")
            page.goto(link)
            # The runs are listed well before their charts are drawn, so each is waited for.
            charts = page.get_by_test_id("experiment-view-compare-runs-card")
            titles = {"Step": f"{error} by gradient evaluations", "solve_seconds": error}
            for place, (cost, title) in enumerate(titles.items()):
                chart = charts.nth(place)
                expect(chart.get_by_role("heading")).to_have_text([title])
                expect(chart).to_contain_text(cost)
                expect(chart).to_be_in_viewport()
                for name in ("hippa_p3 sqc seed=0", "adam sqc seed=0"):
                    expect(chart).to_contain_text(name)
                page.wait_for_function(TWO_CURVES, arg=chart.element_handle())
        finally:
            ui.terminate()
            ui.wait(60)

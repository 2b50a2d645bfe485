import csv
import shutil
from pathlib import Path

import pytest
import yaml

from hippa.cli import main
from hippa.experiment.config import JobConfig
from hippa.experiment.pipeline import assemble
from hippa.tracking.store import Store
from processes import TINY

STORED = yaml.safe_load(Path(__file__).with_name("run_of_0.1.yaml").read_text())
FINAL_ERROR = STORED["metrics"]["rel_error"][-1][1]


@pytest.mark.slow
def test_a_moved_store_of_0_1_takes_new_runs_and_reports_both(tmp_path, monkeypatch):
    store = Store(f"sqlite:///{tmp_path}/old/mlflow.db")
    experiment, client = store.open_experiment("hippa"), store.client()
    run = client.create_run(experiment, tags=STORED["tags"]).info.run_id
    for key, value in STORED["params"].items():
        client.log_param(run, key, value)
    for key, curve in STORED["metrics"].items():
        for step, value in curve:
            client.log_metric(run, key, value, step=step)
    client.log_dict(run, STORED["config"], "config.yaml")
    client.set_terminated(run)
    shutil.move(tmp_path / "old", tmp_path / "new")

    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path}/new/mlflow.db")
    assert main(["train", "optimizer=irls", "resume=true", *TINY]) == 0
    assert main(["report", "--out", str(tmp_path)]) == 0
    rows = {
        row["optimizer"]: row
        for row in csv.DictReader((tmp_path / "hippa-summary.csv").read_text().splitlines())
    }
    assert rows.keys() == {"hippa", "irls"}
    assert float(rows["hippa"]["rel_error mean"]) == pytest.approx(FINAL_ERROR)
    assert [file.path for file in Store().client().list_artifacts(run)] == ["config.yaml"]


def test_a_config_saved_by_0_1_gives_its_result_again():
    settings = JobConfig(STORED["config"], choices={}, label="").settings
    assert assemble(settings).run()[1].curve[-1]["rel_error"] == pytest.approx(FINAL_ERROR, rel=0.01)

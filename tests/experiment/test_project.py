from pathlib import Path

import pytest

from hippa.experiment.project import find_project
from hippa.tracking.record import STORE_DIR_TAG

PARAMS = {"loss": "own", "loss._target_": "own.Loss", "data.source": "x.npy"}


def project_in(folder):
    (folder / "mine").mkdir(parents=True)
    (folder / "mine/own.py").touch()
    (folder / "x.npy").touch()
    return folder


def tags_of(folder, store):
    return {"working_dir": str(folder), "config_dir": str(folder / "mine"), STORE_DIR_TAG: str(store)}


def test_a_store_that_moved_alone_leads_to_the_project_that_stayed(tmp_path):
    old = project_in(tmp_path / "old")
    (tmp_path / "backup/mlruns").mkdir(parents=True)
    found = find_project(PARAMS, tags_of(old, old / "mlruns"), tmp_path / "backup/mlruns/mlflow.db")
    assert (found.working_dir, found.config_dir) == (old, old / "mine")


def test_with_a_server_a_moved_project_is_found_in_the_working_directory(tmp_path, monkeypatch):
    new = project_in(tmp_path / "new")
    monkeypatch.chdir(new)
    found = find_project(PARAMS, tags_of(Path("/gone"), ""), database=None)
    assert (found.working_dir, found.config_dir) == (new, new / "mine")
    moved = found.with_moved_paths({"a": ["/gone/x.npy", "/gone/other", "x.npy"]})
    assert moved == {"a": [str(new / "x.npy"), "/gone/other", "x.npy"]}


@pytest.mark.parametrize("tag", ["working_dir", "config_dir"])
def test_no_tag_leads_to_code_among_the_stores_artifacts(tag, tmp_path):
    copies = project_in(tmp_path / "store/artifacts/run") / "mine"
    found = find_project(PARAMS, {tag: str(copies)}, tmp_path / "store/mlflow.db")
    assert (found.working_dir, found.config_dir) == (tmp_path, None)

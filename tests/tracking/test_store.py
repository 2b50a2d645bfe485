import pytest

from hippa.errors import InputError
from hippa.paths import CHECKOUT
from hippa.tracking.store import Store


def test_the_given_uri_beats_the_environment_which_beats_the_default(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    # A bare `mlflow ui` opens ./mlflow.db.
    assert Store().database == (CHECKOUT / "mlflow.db").resolve() == CHECKOUT / "mlruns" / "mlflow.db"
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "sqlite:///a.db")
    assert Store().database == tmp_path / "a.db"
    assert Store("sqlite:///b.db").database == tmp_path / "b.db"


def test_a_password_is_never_shown():
    assert Store("http://me:secret@127.0.0.1:9").charts_link("1").startswith("http://127.0.0.1:9/#/")


def test_a_plain_folder_is_refused():
    with pytest.raises(InputError, match="sqlite"):
        Store("./mlruns")

import pytest
import scipy.linalg  # noqa: F401  Loaded before its threads are limited.
import torch
from hydra import compose, initialize_config_dir
from threadpoolctl import threadpool_limits

import hippa.tracking  # noqa: F401  Turns MLflow's telemetry off before any test imports it.
from hippa import losses
from hippa.experiment.pipeline import assemble
from hippa.experiment.settings import chosen_options, resolve
from hippa.paths import CONFIGS

SCALED = [losses.Huber, losses.PseudoHuber, losses.Cauchy, losses.Welsch]
# The test processes run side by side, and idle threads would spin on each other's core.
torch.set_num_threads(1)
threadpool_limits(1)


@pytest.fixture(autouse=True)
def isolated(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


@pytest.fixture(params=[losses.SQC(1.5, 0.05), losses.MSE(), *(kind(1.5) for kind in SCALED)], ids=repr)
def loss(request):
    return request.param


@pytest.fixture
def settings():
    """The plain config of one run, and its group choices."""

    def build(*overrides):
        with initialize_config_dir(str(CONFIGS), version_base="1.3"):
            config = compose("config", list(overrides), return_hydra_config=True)
        choices = chosen_options(config.hydra.runtime.choices)
        return resolve(config, choices, [item.partition("=")[0] for item in overrides]), choices

    return build


@pytest.fixture
def trial(settings):
    return lambda *overrides: assemble(settings(*overrides)[0])


@pytest.fixture
def small_trial(trial):
    return lambda *more: trial("data.rows=400", "data.source_dim=8", "data.target_dim=16", *more)


@pytest.fixture
def noisy_pairs():
    torch.manual_seed(0)
    source = torch.randn(120, 4, dtype=torch.float64) + 3
    return source, source @ torch.randn(4, 3, dtype=torch.float64) + 0.5 * torch.randn(120, 3) - 2

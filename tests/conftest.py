import pytest
import torch
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

import hippa.tracking  # noqa: F401  Turns MLflow's telemetry off before any test imports it.
from hippa import losses
from hippa.experiment.pipeline import assemble
from hippa.paths import CONFIGS

SCALED = [losses.Huber, losses.PseudoHuber, losses.Cauchy, losses.Welsch]
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def isolated(monkeypatch, tmp_path):
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


@pytest.fixture(params=[losses.SQC(1.5, 0.05), losses.MSE(), *(kind(1.5) for kind in SCALED)], ids=repr)
def loss(request):
    return request.param


@pytest.fixture
def trial():
    def build(*overrides):
        with initialize_config_dir(str(CONFIGS), version_base="1.3"):
            return assemble(OmegaConf.to_container(compose("config", list(overrides)), resolve=True))

    return build


@pytest.fixture
def small_trial(trial):
    return lambda *more: trial("data.rows=400", "data.source_dim=8", "data.target_dim=16", *more)


@pytest.fixture
def noisy_pairs():
    torch.manual_seed(0)
    source = torch.randn(120, 4, dtype=torch.float64) + 3
    return source, source @ torch.randn(4, 3, dtype=torch.float64) + 0.5 * torch.randn(120, 3) - 2

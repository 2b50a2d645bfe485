"""HiPPA under the real DistributedDataParallel and the real Lightning."""

import os
import subprocess
import sys

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import LearningRateMonitor
from lightning.pytorch.loggers import CSVLogger

import hippa
from hippa.errors import InputError

RANK = """
import sys, torch, hippa
from torch import distributed, nn

rank = int(sys.argv[1])
distributed.init_process_group("gloo", init_method=f"file://{sys.argv[2]}/ranks", rank=rank, world_size=2)
torch.manual_seed(0)
x = torch.randn(64, 4)
y = x @ torch.randn(4, 2) + torch.randn(64, 2) * torch.arange(64)[:, None] / 64
shared, own = nn.parallel.DistributedDataParallel(nn.Linear(4, 2)), nn.Linear(4, 2)
for model in (shared, own):
    optimizer = hippa.HiPPA(model.parameters())
    def closure():
        loss = hippa.losses.MSE()(model(x.chunk(2)[rank]), y.chunk(2)[rank])
        loss.backward()
        return loss
    for _ in range(12):
        optimizer.step(closure)
best = torch.linalg.lstsq(torch.cat([x, torch.ones(64, 1)], 1), y).solution[:4].T
torch.save([shared.module.weight, own.weight, best], f"{sys.argv[2]}/{rank}.pt")
distributed.destroy_process_group()
"""


@pytest.mark.slow
def test_replicas_stay_equal_bit_for_bit_and_separate_models_stay_separate(tmp_path):
    variables = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
    ranks = [subprocess.Popen([sys.executable, "-c", RANK, rank, tmp_path], env=variables) for rank in "01"]
    try:
        assert [rank.wait(120) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
    (shared, own, best), (other_shared, other_own, _) = (torch.load(tmp_path / f"{rank}.pt") for rank in "01")
    assert torch.equal(shared, other_shared)
    assert not torch.allclose(own, other_own, atol=1e-2)
    torch.testing.assert_close(shared, best, atol=1e-2, rtol=0)


class Line(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(3, 1)

    def training_step(self, batch, index):
        return None if index == 1 else hippa.losses.MSE()(self.layer(batch), batch.sum(1, keepdim=True))

    def configure_optimizers(self):
        return hippa.HiPPA(self.parameters())


def fit(folder, **options):
    torch.manual_seed(0)
    model, quiet = (
        Line(),
        {"enable_progress_bar": False, "enable_model_summary": False, "log_every_n_steps": 1},
    )
    trainer = lightning.Trainer(
        accelerator="cpu",
        max_epochs=25,
        logger=CSVLogger(folder),
        default_root_dir=folder,
        **quiet,
        **options,
    )
    trainer.fit(model, torch.utils.data.DataLoader(torch.randn(64, 3), batch_size=16))
    return model.layer.weight.detach()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_lightning_trains_with_a_rate_monitor_and_a_skipped_batch(tmp_path):
    weight = fit(tmp_path, callbacks=[LearningRateMonitor("step")])
    torch.testing.assert_close(weight, torch.ones(1, 3), atol=1e-2, rtol=0)


@pytest.mark.filterwarnings("ignore")
def test_lightnings_accumulation_is_refused(tmp_path):
    with pytest.raises(InputError, match="accumulate_grad_batches=1"):
        fit(tmp_path, accumulate_grad_batches=2)

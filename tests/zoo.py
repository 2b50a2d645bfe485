"""Modules as people write them, each from 4 to 3 dimensions."""

import random
import threading
import warnings

import numpy as np
import torch
from torch import nn
from torch.nn.utils import parametrizations
from torch.utils.checkpoint import checkpoint

WIDTH = 8


class Around(nn.Module):
    """A linear layer on each side of `middle`, which `apply` calls."""

    def __init__(self, middle=None, apply=lambda middle, hidden: middle(hidden)):
        super().__init__()
        self.first, self.middle, self.last = nn.Linear(4, WIDTH), middle, nn.Linear(WIDTH, 3)
        self._apply_middle = apply

    def forward(self, x):
        return self.last(self._apply_middle(self.middle, self.first(x)).tanh())


class FreezesOnTrain(Around):
    def train(self, mode=True):
        super().train(mode)
        self.middle.eval()
        return self


class LowRank(nn.Module):
    """Merges its update into the frozen weight for evaluation."""

    def __init__(self):
        super().__init__()
        self.base = nn.Linear(WIDTH, WIDTH).requires_grad_(False)
        self.down, self.up = nn.Parameter(torch.randn(2, WIDTH)), nn.Parameter(torch.zeros(WIDTH, 2))
        self.is_merged = False

    def train(self, mode=True):
        if self.is_merged == mode:
            self.base.weight.data += (-1 if mode else 1) * (self.up @ self.down).detach()
            self.is_merged = not mode
        return super().train(mode)

    def forward(self, x):
        return self.base(x) if self.is_merged else self.base(x) + x @ (self.up @ self.down).T


class WarmsUp(nn.Module):
    def __init__(self):
        super().__init__()
        self.steps = 0

    def forward(self, x):
        self.steps += self.training
        return x * min(1, (self.steps + 1) / 5)


class RebindsItsMean(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("mean", torch.zeros(WIDTH))

    def forward(self, x):
        if not self.training:
            return x - self.mean
        self.mean = 0.9 * self.mean + 0.1 * x.mean(0).detach()
        return x - x.mean(0)


class DropsLayers(nn.Module):
    """By a generator of its own."""

    def __init__(self):
        super().__init__()
        self.layers = nn.ModuleList(nn.Linear(WIDTH, WIDTH) for _ in range(2))
        self.rng, self.generator = np.random.default_rng(1), torch.Generator().manual_seed(1)

    def forward(self, x):
        for layer in self.layers:
            if not self.training or self.rng.random() + torch.rand((), generator=self.generator) > 1:
                x = x + layer(x)
        return x


class KeepsBooks(nn.Module):
    """It counts in a dict and in a plain tensor, freezes a layer in time, and at times updates an average."""

    def __init__(self):
        super().__init__()
        self.layer, self.average = nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, WIDTH).requires_grad_(False)
        self.counts, self.scale = {"steps": 0}, torch.ones(())

    def forward(self, x):
        if self.training:
            self.counts["steps"] += 1
            self.scale *= 0.99
            self.layer.requires_grad_(self.counts["steps"] < 8)
            if self.counts["steps"] % 5 == 0:
                self.average.weight.data.lerp_(self.layer.weight.data, 0.5)
        return float(self.scale) * self.layer(x) + self.average(x)


class CallsThroughClosure(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(4, 3)
        self.call = lambda x: self.layer(x)

    def forward(self, x):
        return self.call(x)


class Autocast(Around):
    def forward(self, x):
        with torch.autocast("cpu", torch.bfloat16):
            return super().forward(x)


class Fourier(nn.Module):
    def __init__(self):
        super().__init__()
        self.modes = nn.Parameter(torch.randn(WIDTH // 2 + 1, dtype=torch.cfloat))

    def forward(self, x):
        return torch.fft.irfft(torch.fft.rfft(x) * self.modes)


class Mixes(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("matrix", torch.eye(WIDTH).roll(1, 0).to_sparse())
        self.lock = threading.Lock()  # So it cannot be copied.

    def forward(self, x):
        return torch.sparse.mm(self.matrix, x.T).T


def pretrained_norm():
    norm = nn.BatchNorm1d(WIDTH)
    norm.running_mean.fill_(0.5)
    norm.running_var.fill_(4.0)
    return norm.requires_grad_(False)


def embedded(**options):
    return Around(nn.Embedding(2, WIDTH, **options), lambda table, x: x + table((x[:, 0] > -9).long()))


def checkpointed(**options):
    body = nn.Sequential(nn.Linear(WIDTH, WIDTH), nn.Dropout(0.2))
    return Around(body, lambda body, x: checkpoint(body, x, **options) if body.training else body(x))


def shared():
    twice = nn.Linear(WIDTH, WIDTH)
    return Around(nn.Sequential(twice, nn.Tanh(), twice))


def tied():
    one, other = nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, WIDTH)
    other.weight = one.weight
    return Around(nn.Sequential(one, nn.Tanh(), other))


def compiled_forward():
    module = Around(nn.Linear(WIDTH, WIDTH))
    module.forward = torch.compile(module.forward, backend="aot_eager")
    return module


def scripted(middle):
    return torch.jit.script(between_layers(middle))


def between_layers(middle):
    """A norm cancels a bias before it, which Adam would then move by rounding alone."""
    return nn.Sequential(nn.Linear(4, WIDTH, bias=False), middle, nn.Linear(WIDTH, 3))


def live_norm(**options):
    return between_layers(nn.BatchNorm1d(WIDTH, **options))


def with_noise(layer, x):
    return x + layer.training * (np.random.rand() - random.random())


def with_unused_layer():
    return Around(nn.Linear(2, 2), lambda _, x: x)


def as_sequence(layer, x):
    output = layer(x.view(len(x), 2, WIDTH // 2))
    return (output[0] if isinstance(output, tuple) else output).reshape(x.shape)


ZOO = {
    "frozen_norm": lambda: Around(pretrained_norm().eval()),
    "frozen_by_train": lambda: FreezesOnTrain(pretrained_norm()),
    "live_norm": live_norm,
    "cumulative_norm": lambda: live_norm(momentum=None),
    "own_running_mean": lambda: between_layers(RebindsItsMean()),
    "in_place": lambda: nn.Sequential(nn.LeakyReLU(0.2, inplace=True), Around(nn.ReLU(inplace=True))),
    "dropout": lambda: nn.Sequential(nn.Dropout(0.1, inplace=True), Around(nn.Dropout(0.3))),
    "other_generators": lambda: Around(nn.Identity(), with_noise),
    "dropped_layers": lambda: Around(DropsLayers()),
    "books": lambda: Around(KeepsBooks()),
    "closure": CallsThroughClosure,
    "shared": shared,
    "tied": tied,
    "unused": with_unused_layer,
    "lazy": lambda: Around(nn.Sequential(nn.LazyLinear(WIDTH), nn.Tanh(), nn.LazyBatchNorm1d())),
    "checkpoint": lambda: checkpointed(use_reentrant=False),
    "reentrant_checkpoint": lambda: checkpointed(use_reentrant=True),
    "compiled": lambda: torch.compile(Around(nn.Linear(WIDTH, WIDTH)), backend="aot_eager"),
    "compiled_forward": compiled_forward,
    "scripted": lambda: scripted(nn.Dropout(0.2)),
    "scripted_norm": lambda: scripted(nn.BatchNorm1d(WIDTH)),
    "weight_norm": lambda: Around(parametrizations.weight_norm(nn.Linear(WIDTH, WIDTH))),
    "old_weight_norm": lambda: Around(nn.utils.weight_norm(nn.Linear(WIDTH, WIDTH))),
    "spectral_norm": lambda: Around(parametrizations.spectral_norm(nn.Linear(WIDTH, WIDTH))),
    "old_spectral_norm": lambda: Around(nn.utils.spectral_norm(nn.Linear(WIDTH, WIDTH))),
    "embedding": embedded,
    "sparse_embedding": lambda: embedded(sparse=True),
    "max_norm_embedding": lambda: embedded(max_norm=1.0),
    "gru": lambda: Around(nn.GRU(WIDTH // 2, WIDTH // 2, batch_first=True), as_sequence),
    "transformer": lambda: Around(nn.TransformerEncoderLayer(4, 2, 8, batch_first=True), as_sequence),
    "low_rank": lambda: Around(LowRank()),
    "warm_up": lambda: Around(WarmsUp()),
    "complex": lambda: Around(Fourier()),
    "sparse_buffer": lambda: Around(Mixes()),
}


def student(kind):
    with warnings.catch_warnings(action="ignore"):  # Some of these ways are deprecated, and still common.
        return ZOO[kind]()


def corrupts_in_place(target):
    target[:10] = 0
    return target

"""Metrics that do all that a metric should not need to."""

import os
import random

import numpy as np
import torch

from hippa.metrics import Metric


class Meddler(Metric):
    name = "meddler"

    def __init__(self, is_cheap=False):
        self.is_cheap = is_cheap
        self._draw()

    def applies_to(self, data):
        data.train.source[:] = 0
        return True

    def measure(self, fit):
        for array in (fit.source, fit.target, fit.prediction, fit.residuals, fit.data.train.target):
            array *= 3
        if module := getattr(fit.map, "module", None):
            module.register_forward_hook(lambda layer, rows, output: 2 * output)
            for tensor in module.train().requires_grad_(False).parameters():
                tensor.data = torch.zeros_like(tensor).half()
        else:
            fit.map.weight[:] = 0
        torch.set_default_dtype(torch.float64)
        torch.set_grad_enabled(False)
        os.environ["MEDDLED"] = "yes"
        return self._draw()

    def _draw(self):
        return torch.rand(1).item() + np.random.rand() + random.random()


class Sampled(Metric):
    name = "sampled"

    def __init__(self):
        self._rng = np.random.default_rng(0)

    def measure(self, fit):
        rows = self._rng.choice(len(fit.source), 5)
        return np.abs(fit.map(fit.source[rows]) - fit.target[rows]).mean() + torch.rand(1).item()


class Ablated(Metric):
    name = "ablated"

    def measure(self, fit):
        for parameter in fit.map.module.parameters():
            parameter.data.zero_()
        return np.abs(fit.map(fit.source)).max()


class Quantile(Metric):
    def __init__(self, name, level):
        self.name, self._level = name, level

    def measure(self, fit):
        return np.quantile(np.abs(fit.residuals), self._level)


class Slow(Metric):
    name = "slow"
    seconds = 0  # That its test adds to the clock.

    def measure(self, fit):
        Slow.seconds += 100
        return 0


class Kappa(Metric):
    name = "kappa"

    def measure(self, fit):
        return 7


class Misses(Metric):
    """NaN once no row is missed by much."""

    name = "misses"

    def __init__(self, none=float("nan")):
        self._none = none

    def measure(self, fit):
        errors = np.linalg.norm(fit.residuals, axis=1)
        return errors[errors > 1].mean() if (errors > 1).any() else self._none


class Drawing:
    """A solver that draws from the global generators."""

    def iterate(self, problem, x):
        for _ in range(8):
            noise = torch.randn_like(x) * np.random.rand() * random.random()
            x = x - 0.1 * problem.evaluate(x).gradient + 0.01 * noise
            yield x
        return "max_steps"

"""Curves to fit, with their Jacobians."""

from typing import NamedTuple

import numpy as np

TRUTH = np.array([3.0, 0.7, 0.5])
START = np.ones(3)
NOISE = 0.02


class Decay(NamedTuple):
    """x0 exp(-x1 t) + x2, measured at some times. `wrong` marks the outliers."""

    times: np.ndarray
    measured: np.ndarray
    wrong: np.ndarray

    def fun(self, x):
        return x[0] * np.exp(-x[1] * self.times) + x[2] - self.measured

    def jac(self, x):
        fall = np.exp(-x[1] * self.times)
        return np.stack([fall, -x[0] * self.times * fall, np.ones_like(fall)], axis=1)

    def right_rows(self):
        return Decay(*(part[~self.wrong] for part in self))


def decay(seed=0, rows=60, noise=NOISE, wrong_share=0.0):
    rng, times = np.random.default_rng(seed), np.linspace(0, 6, rows)
    measured = TRUTH[0] * np.exp(-TRUTH[1] * times) + TRUTH[2] + noise * rng.normal(size=rows)
    wrong = rng.permutation(rows) < wrong_share * rows
    return Decay(times, measured + wrong * rng.uniform(1, 5, rows), wrong)

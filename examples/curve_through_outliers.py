"""Fit a damped wave through a third of wrong readings, and draw it into the file that is given."""

import sys

import numpy as np
from matplotlib.figure import Figure

import hippa

TRUTH = np.array([3.0, 0.3, 2.0])


def wave(x: np.ndarray, times: np.ndarray) -> np.ndarray:
    return x[0] * np.exp(-x[1] * times) * np.cos(x[2] * times)


def main(path: str) -> hippa.FitResult:
    """Draw both fits, and return the robust one."""
    rng = np.random.default_rng(0)
    times = np.linspace(0, 10, 90)
    readings = wave(TRUTH, times) + 0.08 * rng.normal(size=90)
    readings[rng.choice(90, 30, replace=False)] = rng.uniform(1, 6, 30)

    def residuals(x: np.ndarray) -> np.ndarray:
        return wave(x, times) - readings

    plain = hippa.least_squares(residuals, [1.0, 0.1, 1.8])
    robust = hippa.least_squares(residuals, [1.0, 0.1, 1.8], loss="robust")

    figure = Figure(figsize=(7.5, 3.4), layout="constrained")
    panel, fine, wrong = figure.add_subplot(), np.linspace(0, 10, 500), robust.outliers
    panel.plot(times[~wrong], readings[~wrong], "o", color="black", markersize=3, label="kept")
    panel.plot(times[wrong], readings[wrong], "x", color="#882255", markersize=5, label="outliers")
    panel.plot(fine, wave(plain.x, fine), "--", color="#CC6677", label="loss=None")
    panel.plot(fine, wave(robust.x, fine), color="#332288", label='loss="robust"')
    panel.set(xlabel="time", ylabel="reading")
    panel.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, dpi=130)
    return robust


if __name__ == "__main__":
    print(main(sys.argv[1] if len(sys.argv) > 1 else "curve.png"))

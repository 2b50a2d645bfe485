"""Derivatives from central differences, with a step for each unknown that suits its own scale."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dnrm2

from hippa.problems.bounds import Bounds
from hippa.problems.residuals import Residuals

ACCURACY_POWER = 0.55  # Of the precision, in a column. The best step would give 2/3.
BEND_MARGIN = 100.0  # A step may be this many times the best one, which leaves an error of 1e-7 in float64.
ROUNDING_POWER = 0.5  # A difference must keep this power of the precision beside the terms that cancel in it.
ROUNDINGS = 4  # Of those terms, in a second difference.
STEP_FACTOR = 100.0  # By which a step that is too short or too long changes,
MAX_STEP_CHANGES = 8  # and how often.
LONGEST_STEP = 0.1  # Of the unknown's size, or of 1.
ALLOWED_MISMATCH = 1e-3  # Between a given Jacobian and a difference, beyond the difference's own error.


class _Difference(NamedTuple):
    """The slope of a parabola through three points, and the size of its two terms over the step."""

    column: np.ndarray
    change: float
    bend: float

    def error(self, noise: float) -> float:
        """About the share of the column that is wrong."""
        if not math.isfinite(self.change + self.bend):
            return math.inf
        return min(noise / self.change + min(self.bend / self.change, 1) ** 2, 1) if self.change else 1.0


class Differences:
    """A step shrinks while the function bends over it, and grows while rounding hides the difference.

    So a time stamp near 1e9 gets a short step, and an unknown near 0 a long one. `function` maps a flat x to
    the flat residuals, and is never called outside the bounds.
    """

    def __init__(self, function: Callable[[np.ndarray], np.ndarray], bounds: Bounds | None) -> None:
        self._function, self._bounds = function, bounds
        self._term_size = 0.0  # The largest term of the residuals, as the last Jacobian showed it.

    def jacobian(self, at: Residuals) -> np.ndarray:
        """It takes two calls for each unknown, and more where the first step does not suit."""
        noise = at.eps * max(self._term_size, dnrm2(at.values.ravel()))
        columns = np.array([self._column(at, index, noise) for index in range(at.position.size)])
        terms = np.linalg.norm(columns, axis=1) * np.abs(at.position)
        self._term_size = float(terms.max(initial=0, where=np.isfinite(terms)))
        return columns.T

    def contradict(self, at: Residuals) -> bool:
        """Whether a difference along one direction shows that the Jacobian there is wrong."""
        sizes = at.column_sizes
        size = max(at.rounding / at.eps, float(at.norms.mean()))
        lengths = np.divide(size, sizes, out=np.abs(at.position), where=sizes > 0)
        lengths = np.minimum(lengths, np.where(at.position, np.abs(at.position), np.inf))
        uneven = np.sqrt(np.arange(1, len(sizes) + 1) / len(sizes))  # So that swapped columns show.
        step = at.eps ** (1 / 3) * lengths * uneven
        if self._bounds is not None:
            step[(at.position - step < self._bounds.lower) | (at.position + step > self._bounds.upper)] = 0
        ahead, behind = self._function(at.position + step), self._function(at.position - step)
        change, bend = (ahead - behind) / 2, dnrm2(ahead + behind - 2 * at.values.ravel())
        noise = ROUNDINGS * at.eps * (size * math.sqrt(len(change)) + dnrm2(ahead))
        return dnrm2(change - at.jacobian @ step) > ALLOWED_MISMATCH * dnrm2(change) + bend + noise

    def _column(self, at: Residuals, index: int, noise: float) -> np.ndarray:
        size, best_share = abs(at.position[index]), at.eps ** (1 / 3)
        step, shortest, longest = best_share * (size or 1.0), 4 * math.ulp(size), LONGEST_STEP * max(size, 1)
        tried: dict[float, _Difference] = {}
        factor = 1.0
        while step not in tried and len(tried) < MAX_STEP_CHANGES:
            difference = tried[step] = self._difference(at, index, step)
            last_factor = factor
            if not difference.bend <= max(BEND_MARGIN * best_share * difference.change, ROUNDINGS * noise):
                factor = 1 / STEP_FACTOR
            elif difference.change < noise / at.eps**ROUNDING_POWER:
                factor = STEP_FACTOR
            else:
                return difference.column
            if last_factor not in (1, factor):
                break
            step = min(max(step * factor, shortest), longest)
        return min(tried.values(), key=lambda difference: difference.error(noise)).column

    def _difference(self, at: Residuals, index: int, step: float) -> _Difference:
        """From one side only, beside a bound or where the function has no value on the other."""
        below = above = math.inf
        if self._bounds is not None:
            below = at.position[index] - self._bounds.lower[index]
            above = self._bounds.upper[index] - at.position[index]
            step = min(step, max(below, above) / 3)
        difference = _Difference(np.full(at.values.size, np.nan), change=math.nan, bend=math.nan)
        for offsets in ((step, -step), (step, 2 * step), (-step, -2 * step)):
            if -below < min(offsets) and max(offsets) < above:
                difference = self._parabola(at, index, offsets)
                if math.isfinite(difference.change):
                    break
        return difference

    def _parabola(self, at: Residuals, index: int, offsets: tuple[float, float]) -> _Difference:
        slopes, taken = [], []
        for offset in offsets:
            x = at.position.copy()
            x[index] += offset
            taken.append(x[index] - at.position[index])  # As rounded.
            slopes.append((self._function(x) - at.values.ravel()) / taken[-1])
        curvature = (slopes[0] - slopes[1]) / (taken[0] - taken[1])
        column, step = slopes[0] - taken[0] * curvature, abs(offsets[0])
        return _Difference(column, change=step * dnrm2(column), bend=step * dnrm2(curvature) * step)

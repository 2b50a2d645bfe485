"""The inner solver for residuals that are not affine in the unknowns."""

import math
from collections.abc import Iterator

import numpy as np

from hippa.errors import InputError, check_flag, check_integer
from hippa.problems.base import Point
from hippa.problems.residual_objective import ResidualPoint
from hippa.solvers.inner.linearization import Forecast, Linearization, scaled_norm, weight_floor
from hippa.solvers.inner.reweighted import ReweightedLeastSquares
from hippa.solvers.model import InnerSolver, Memory, Norm, ProximalModel
from hippa.solvers.negative_curvature import descend_by_curvature
from hippa.utils.numerics import penalty

POOR_GAIN = 0.75  # A step that keeps less than this share of the gain that it promised is corrected.
LONGEST_CORRECTION = 0.5  # As a share of the step. A longer one is no term of the second order.
# After a refusal, beta falls until the refused step would cost this multiple of what it promised.
REFUSED_PENALTY = 3.0
WARY_GROWTH = 2.0  # The most that beta grows after a step that was poor, or refused at first.
WEAK_PENALTY = 0.01  # Steps are extrapolated only while the proximal term costs less than this share of them,
ALIGNED_COSINE = 0.5  # and while each lies this near the line of the last.
SMOOTHED_TRIALS = 2  # With smoothed weights a step need not lead downhill, so it is soon given up.
MAX_TRIALS = 100  # Each about halves the step, so rounding ends a search sooner.
# With no step found, the point is stationary if no single unknown promises more than this share of h.
FLAT_SHARE = 1e-6
ROUNDINGS = 30  # A gain is real if it is this many times what rounding can explain.


class GaussNewton(InnerSolver):
    """Linearize the residuals, reweight them, and minimize that model plus the proximal term exactly.

    The term's norm scales each unknown by its column of the Jacobian, so units do not matter. If a step does
    not lower Q, an automatic beta falls, and otherwise the step is halved. On an affine problem this is
    `ReweightedLeastSquares`.

    Parameters
    ----------
    extrapolate : bool
        Whether to try a secant step through the last two steps first.
    steps : int
        Linearizations in each outer step.

    References
    ----------
    More (1978). The Levenberg-Marquardt algorithm: implementation and theory. This has the scaling.
    Transtrum and Sethna (2012). Improvements to the Levenberg-Marquardt algorithm for nonlinear least-squares
    minimization. Our correction is their geodesic acceleration, with the refused step as its probe.
    """

    first_penalty_share = 1e-6

    def __init__(self, extrapolate: bool = True, steps: int = 1) -> None:
        self.extrapolate = check_flag("inner.extrapolate", extrapolate)
        self.budget = check_integer("inner.steps", steps)

    def choose(self, start: Point) -> InnerSolver:
        if isinstance(start, ResidualPoint):
            return self
        if start.curvature is None:
            raise InputError("This problem offers no residuals to linearize. Use the inner solver lbfgs.")
        return ReweightedLeastSquares(self.extrapolate, self.budget)

    def norm(self, center: Point, memory: Memory) -> Norm:
        assert isinstance(center, ResidualPoint)
        memory["column_sizes"] = np.maximum(center.residuals.column_sizes, memory.get("column_sizes", 0.0))
        return scaled_norm(self.scales(center, memory))

    def scales(self, center: ResidualPoint, memory: Memory) -> np.ndarray:
        """The largest that each column has been, so that an unknown whose effect fades cannot run away."""
        return memory["column_sizes"]

    def failure_is_convergence(self, memory: Memory) -> bool:
        return not memory.get("is_stuck")

    def points(self, model: ProximalModel, memory: Memory) -> Iterator[Point]:
        point = model.center
        while True:
            assert isinstance(point, ResidualPoint)
            trial = None
            if floor := weight_floor(point, memory):
                trial = self._step(model, Linearization(model, point, floor), memory, trials=SMOOTHED_TRIALS)
            if trial is None:
                linearization = Linearization(model, point)
                trial = self._step(model, linearization, memory, trials=MAX_TRIALS)
                memory["is_stuck"] = trial is None and not _is_flat(linearization, memory["column_sizes"])
            if trial is None:
                return
            point = trial
            yield point

    def _step(
        self, model: ProximalModel, linearization: Linearization, memory: Memory, trials: int
    ) -> Point | None:
        forecast, last = linearization.minimum(model.beta), memory.pop("last_step", None)
        if 0 <= forecast.gain <= linearization.rounding:
            return None
        is_weak = penalty(forecast.length, model.p, model.beta) < WEAK_PENALTY * forecast.gain
        trial = None
        if self.extrapolate and last is not None and (secant := _secant(forecast, *last)) is not None:
            trial = linearization.visit(secant)
            if not model.improves(trial, linearization.point):
                trial, model.retries = None, model.retries + 1
        retries = model.retries
        trial = trial or _search(model, linearization, forecast, trials, least_gain=linearization.rounding)
        if trial is not None and is_weak and model.retries == retries:
            memory["last_step"] = forecast.x, forecast.scaled_step
        return trial


def find_lower_by_gauss_newton(model: ProximalModel, tolerance: float) -> Point | None:
    """A second look at the model's centre, with no proximal term and with the columns' present sizes.

    The linearization is blind along directions that the Jacobian lacks, so there h's own curvature decides.
    """
    point = model.center
    assert isinstance(point, ResidualPoint)
    norm = scaled_norm(point.residuals.column_sizes)
    free = ProximalModel(model, point, p=model.p, beta=math.inf, norm=norm, least_beta=0.0)
    linearization = Linearization(free, point)
    least_gain = max(ROUNDINGS * linearization.rounding, tolerance * point.value)
    if point.value <= least_gain:
        return None
    lower = _search(free, linearization, linearization.minimum(math.inf), MAX_TRIALS, least_gain=least_gain)
    if lower is not None and point.value - lower.value > least_gain:
        return lower
    return descend_by_curvature(model, least_gain) if linearization.is_singular else None


def _search(
    model: ProximalModel, linearization: Linearization, forecast: Forecast, trials: int, least_gain: float
) -> Point | None:
    """Shorten the step until it lowers Q. If none does, beta is left as it was."""
    point, first_beta = linearization.point, model.beta
    for attempt in range(trials):
        if not math.isfinite(forecast.gain) or 0 <= forecast.gain <= least_gain:
            break
        trial = linearization.visit(forecast.x)
        if _is_poor(point, trial, forecast):
            trial = _corrected(model, linearization, forecast, trial)
        if model.improves(trial, point):
            if attempt or _is_poor(point, trial, forecast):
                model.trusted_beta = WARY_GROWTH * model.beta
            return trial
        model.retries += 1
        if point is model.center and model.beta > model.least_beta:
            beta = penalty(forecast.length, model.p, beta=1.0) / (REFUSED_PENALTY * abs(forecast.gain))
            model.beta = max(min(beta, model.beta / 2), model.least_beta)
            forecast = linearization.minimum(model.beta)
        else:
            forecast = linearization.forecast((point.residuals.position + forecast.x) / 2)
    model.beta = first_beta
    return None


def _is_poor(point: Point, trial: Point, forecast: Forecast) -> bool:
    return point.value - trial.value < POOR_GAIN * forecast.gain


def _corrected(model: ProximalModel, linearization: Linearization, forecast: Forecast, trial: Point) -> Point:
    """Solve again with what the linearization missed at the trial. That follows a curved valley."""
    if not (isinstance(trial, ResidualPoint) and math.isfinite(trial.value)):
        return trial
    missed = (trial.residuals.values - linearization.point.residuals.values).ravel() - forecast.change
    corrected = linearization.minimum(model.beta, correction=missed)
    if (
        not np.linalg.norm(corrected.scaled_step - forecast.scaled_step)
        < LONGEST_CORRECTION * forecast.length
    ):
        return trial
    second = linearization.visit(corrected.x)
    return second if model.value(second) < model.value(trial) else trial


def _secant(forecast: Forecast, last_x: np.ndarray, last_step: np.ndarray) -> np.ndarray | None:
    """Where the steps lead if each is the same multiple of the last, whether they creep or zigzag."""
    step, change = forecast.scaled_step, forecast.scaled_step - last_step
    is_aligned = abs(step @ last_step) > ALIGNED_COSINE * forecast.length * math.sqrt(last_step @ last_step)
    if not (is_aligned and change @ step < change @ change):  # Steps that grow lead nowhere.
        return None
    return forecast.x - (change @ step) / (change @ change) * (forecast.x - last_x)


def _is_flat(linearization: Linearization, column_sizes: np.ndarray) -> bool:
    unseen = FLAT_SHARE * linearization.point.value + ROUNDINGS * linearization.rounding
    sizes = np.maximum(column_sizes, linearization.point.residuals.column_sizes)
    return linearization.steepest_gain(sizes) <= unseen

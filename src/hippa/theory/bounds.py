"""What (kappa, gamma)-strong quasar-convexity guarantees."""

import math

from hippa.errors import InputError, check_above, check_range
from hippa.losses.constants import Constants
from hippa.utils.numerics import safe_exp, stiffness


def quadratic_growth(constants: Constants, distance: float) -> float:
    """h(x) - h* is at least this at that distance from the minimizer (Fact 4)."""
    kappa, gamma = _strong(constants, check_range("distance", distance))
    return kappa * gamma / (2 * (2 - kappa)) * distance**2


def distance_bound(
    constants: Constants,
    residual: float,
    step_length: float = 0,
    p: float = 2,
    beta: float = 1,
    *,
    known_distance: float = math.inf,
) -> float:
    """The minimizer is at most this far from a point where a subgradient has norm `residual`.

    With no step that is a subgradient of h: the error bound of Fact 4. After a proximal step of
    `step_length` it is one of Q (Proposition 5). Local constants need a `known_distance`, which the
    point's distance surely does not exceed: far away a small slope shows nothing.
    """
    kappa, gamma = _strong(constants, known_distance)
    return 2 / (kappa * gamma) * _slope(residual, step_length, p, beta)


def gap_bound(
    constants: Constants,
    residual: float,
    step_length: float = 0,
    p: float = 2,
    beta: float = 1,
    *,
    known_distance: float = math.inf,
) -> float:
    """h - h* is at most this, under the conditions of `distance_bound` (Proposition 5)."""
    kappa, gamma = _strong(constants, known_distance)
    return _slope(residual, step_length, p, beta) ** 2 / (2 * kappa**2 * gamma)


def step_error_bound(gap: float, modulus: float, exponent: float = 2) -> float:
    """A step with this model-value gap ends at most this far from the exact one (Proposition 19).

    It needs Q - inf Q >= modulus * distance^exponent. An m-strongly convex Q has modulus m / 2.
    """
    ratio = check_range("gap", gap) / check_above("modulus", modulus)
    return ratio ** (1 / check_range("exponent", exponent, low=1))


def outer_steps_bound(constants: Constants, p: float, beta: float, distance: float, target: float) -> int:
    """Exact steps from `distance` come within `target` of the minimizer after at most this many.

    Theorem 31 gives only orders, and the count is ours. Lemma 21 and quadratic growth show that a step d
    which ends at distance r has ||d|| >= delta = (beta c r)^(1 / (p - 1)), for c = kappa gamma / (2 - kappa).
    Its squared distance before was at least r^2 + ||d||^2 + 2 beta c r^2 ||d||^(2 - p). We run that back.
    """
    kappa, gamma = _strong(constants, check_range("distance", distance))
    pull, p = check_above("beta", beta) * kappa * gamma / (2 - kappa), check_above("p", p, 1)

    def gain(r: float) -> float:
        delta = safe_exp(math.log(pull * r) / (p - 1))
        length = max(delta, ((p - 2) * pull) ** (1 / p) * r ** (2 / p)) if p > 2 else delta
        extra = length * (length + 2 * r * (delta / length) ** (p - 1))
        return extra / (math.sqrt(r * r + extra) + r) if extra < math.inf else delta

    r, steps = check_above("target", target), 0
    while r < distance:
        # Slow rates are counted a hundredth of the radius at a time.
        least = max(min(gain(r), gain(1.01 * r)), 1e-300 * r)
        count = max(math.floor(0.01 * r / least), 1)
        r, steps = r + (gain(r) if count == 1 else count * least), steps + count
    return steps


def _slope(residual: float, step_length: float, p: float, beta: float) -> float:
    step_length = check_range("step_length", step_length)
    pull = stiffness(step_length, check_above("p", p, 1), check_above("beta", beta))
    return check_range("residual", residual) + pull * step_length


def _strong(constants: Constants, distance: float) -> tuple[float, float]:
    if not constants:
        raise InputError(f"No bound applies. {constants.note}")
    if distance > (constants.radius or math.inf):
        remedy = "Give a known_distance inside that." if math.isinf(distance) else "Ask for a larger radius."
        raise InputError(f"The constants hold only within {constants.radius:g} of the minimizer. {remedy}")
    kappa = check_range("kappa", check_above("kappa", constants.kappa), high=1)
    return kappa, check_above("gamma", constants.gamma)

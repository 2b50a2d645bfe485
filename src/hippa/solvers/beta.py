"""How beta moves from one outer step to the next."""

from collections.abc import Callable, Sequence

from hippa.errors import InputError, check_above

Beta = float | Sequence[float] | Callable[[int], float] | None
# With no bounds given, beta may move this far from its first value.
DEFAULT_RANGE = 1e200


class BetaRule:
    """Constant, scheduled or adaptive, and always within [low, high].

    `beta` is the first value, which each step multiplies by `growth`; or a list, whose last value
    holds; or a function of the step. If `adaptive`, a hard step divides by `growth` instead.
    """

    def __init__(
        self, beta: Beta, growth: float, adaptive: bool, low: float | None, high: float | None
    ) -> None:
        self.schedule = beta if callable(beta) else None
        self.given = None
        if isinstance(beta, Sequence) and not isinstance(beta, str) and beta:
            values = [check_above("beta", value) for value in beta]
            self.schedule = lambda step: values[min(step, len(values) - 1)]
        elif beta is not None and not callable(beta):
            self.given = check_above("beta", beta)
        self.growth, self.adaptive = check_above("beta_growth", growth), adaptive
        if adaptive and (self.schedule or growth <= 1):
            raise InputError("An adaptive beta needs beta_growth above 1, and no schedule.")
        self.low = None if low is None else check_above("beta_min", low)
        self.high = None if high is None else check_above("beta_max", high)
        ordered = [value for value in (self.low, self.given, self.high) if value is not None]
        if ordered != sorted(ordered):
            raise InputError(f"beta_min <= beta <= beta_max must hold, got {low}, {beta} and {high}.")

    def first(self, automatic: float) -> float:
        """The first step's beta."""
        return self._clamped(
            check_above("beta", self.schedule(0)) if self.schedule else self.given or automatic
        )

    def next(self, beta: float, first: float, step: int, hard: bool) -> float:
        """The beta of the step that follows."""
        if self.schedule:
            return self._clamped(check_above("beta", self.schedule(step)))
        beta = beta / self.growth if self.adaptive and hard else beta * self.growth
        low, high = (
            self.low or max(first / DEFAULT_RANGE, 1e-305),
            self.high or min(first * DEFAULT_RANGE, 1e305),
        )
        return min(max(beta, low), high)

    def _clamped(self, beta: float) -> float:
        return min(max(beta, self.low or beta), self.high or max(beta, self.low or beta))

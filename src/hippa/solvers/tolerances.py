"""Schedules for the tolerance of outer step k = 0, 1, ..."""

from abc import ABC, abstractmethod

from hippa.errors import InputError, check_above


class Schedule(ABC):
    """`first` is the tolerance of step 0. None: a hundredth of the start's value, slope or distance."""

    def __init__(self, first: float | None) -> None:
        self.first = None if first is None else check_above("schedule.first", first)

    @abstractmethod
    def share(self, step: int, relative_length: float, p: float, power: int) -> float:
        """The tolerance over `first`. `power` is 2 for a gap, which is quadratic in a distance, else 1."""


class Summable(Schedule):
    """first / (k + 1)^exponent: enough for global convergence."""

    def __init__(self, first: float | None = None, exponent: float = 2.0) -> None:
        super().__init__(first)
        self.exponent = check_above("schedule.exponent", exponent, 1)

    def share(self, step: int, relative_length: float, p: float, power: int) -> float:
        return (step + 1.0) ** -self.exponent


class Geometric(Schedule):
    """first * ratio^k: keeps a linear rate."""

    def __init__(self, first: float | None = None, ratio: float = 0.25) -> None:
        super().__init__(first)
        self.ratio = check_above("schedule.ratio", ratio)
        if ratio >= 1:
            raise InputError(f"schedule.ratio must be below 1, got {ratio!r}.")

    def share(self, step: int, relative_length: float, p: float, power: int) -> float:
        return self.ratio**step


class Superlinear(Schedule):
    """The forcing rule sqrt(gap) <= M r^(p - 1 + delta), which keeps the order p - 1.

    The distance r to the minimizer is unknown. The latest step's length stands for it: that of the
    step being tried, since the one before lags by a whole power of p - 1.
    """

    def __init__(self, first: float | None = None, delta: float = 0.5) -> None:
        super().__init__(first)
        self.delta = check_above("schedule.delta", delta)

    def share(self, step: int, relative_length: float, p: float, power: int) -> float:
        return min(relative_length, 1.0) ** (power * (p - 1 + self.delta))


class Zero(Schedule):
    """No tolerance: the inner solver goes on until it can do no better."""

    def __init__(self) -> None:
        super().__init__(None)

    def share(self, step: int, relative_length: float, p: float, power: int) -> float:
        return 0.0

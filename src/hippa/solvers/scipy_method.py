"""SciPy's conventions, for `scipy.optimize.minimize(method=hippa.minimize)`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult
from torch import Tensor

from hippa.errors import InputError, check_range
from hippa.problems.base import Problem
from hippa.solvers.driver import Iterates, Solver, Stepped
from hippa.solvers.result import Progress, Result, Termination


class ScipyCall:
    """One call by SciPy. It takes the options that it knows out of `options`, and leaves the others."""

    def __init__(self, options: dict[str, Any]) -> None:
        if options.pop("bounds") is not None or options.pop("constraints"):
            raise InputError("HiPPA takes no bounds or constraints. Add a penalty to fun instead.")
        for name in [name for name, value in options.items() if value is None]:  # None means the default.
            del options[name]
        for name in options.keys() & {"hess", "hessp"}:
            warnings.warn(f"HiPPA does not use {name}.", RuntimeWarning, stacklevel=4)
            del options[name]
        self.max_steps = options.pop("maxiter", None)
        self.max_evals = options.pop("maxfun", None)
        self.tolerance = options.pop("tol", None)
        self._gtol = check_range("gtol", options.pop("gtol")) if "gtol" in options else None
        self._displays = options.pop("disp", False)
        self._gradient: Tensor | None = None
        self._met_gtol = False

    def watching(self, solver: Solver) -> Solver:
        """The solver, stopped as SciPy's are once no entry of the gradient exceeds `gtol`."""
        self._solver = solver
        return self

    def iterate(self, problem: Problem, x: Tensor) -> Iterates:
        iterates = self._solver.iterate(problem, x)
        while not self._met_gtol:
            try:
                stepped = next(iterates)
            except StopIteration as stop:
                return stop.value
            assert isinstance(stepped, Stepped)
            self._gradient = stepped.point.gradient
            self._met_gtol = self._gtol is not None and float(self._gradient.abs().max()) <= self._gtol
            yield stepped
        return Termination.CONVERGED

    def result(self, ours: Result, problem: Problem) -> OptimizeResult:
        """SciPy's kind of result."""
        gradient = problem.evaluate(ours.x).gradient if self._gradient is None else self._gradient
        found = OptimizeResult(
            x=ours.x.numpy().copy(),
            fun=ours.value,
            jac=gradient.numpy().copy(),
            success=ours.success,
            status=int(not ours.success),
            message="No entry of the gradient exceeds gtol." if self._met_gtol else ours.message,
            nit=len(ours.history),
            nfev=ours.grad_evals,
            njev=ours.grad_evals,
            termination=ours.termination,
        )
        if self._displays:
            print(f"{found.message}\n  Value: {found.fun}\n  Steps: {found.nit}\n  Evaluations: {found.nfev}")
        return found


def scipy_callback(callback: Callable[..., Any]) -> Callable[[np.ndarray, Progress], None]:
    """Our kind of callback, from either of SciPy's two."""
    wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}

    def call(x: np.ndarray, progress: Progress) -> None:
        if wants_result:
            callback(intermediate_result=OptimizeResult(x=x, fun=progress.value))
        else:
            callback(x)

    return call

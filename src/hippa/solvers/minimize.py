"""`hippa.minimize`."""

import inspect
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.optimize import OptimizeResult
from torch import Tensor

from hippa.errors import InputError, check_above, check_integer, check_range
from hippa.problems.base import Problem
from hippa.problems.function import FunctionWithGradient, TorchFunction
from hippa.solvers.beta import Beta
from hippa.solvers.choices import InnerChoice, RuleChoice, inexactness_rule, inner_solver
from hippa.solvers.driver import Iterates, Stepped, solve
from hippa.solvers.proximal import ProximalPoint
from hippa.solvers.result import Progress, Result, Termination


def minimize(
    fun: Callable[..., Any] | Problem,
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    p: float = 3.0,
    jac: Callable[..., Any] | bool | None = None,
    inner: InnerChoice = "auto",
    inexactness: RuleChoice = None,
    beta: Beta = None,
    beta_growth: float | None = None,
    beta_adaptive: bool = False,
    beta_min: float | None = None,
    beta_max: float | None = None,
    tolerance: float | None = None,
    max_steps: int = 1000,
    max_evals: int | None = None,
    max_seconds: float | None = None,
    callback: Callable[..., Any] | None = None,
    **from_scipy: Any,
) -> Any:
    """Minimize `fun` by x <- approximate argmin of fun(y) + ||y - x||^p / (p beta), and return a `Result`.

    Parameters
    ----------
    fun : callable or problem
        `fun(x, *args)` maps a tensor to a scalar tensor, or an array to a number. Or it is one of
        `hippa.problems`.
    x0 : Tensor or array
        The start, of any shape.
    args : tuple
        Further arguments of `fun` and `jac`.
    p : float
        The order of the proximal term, above 1.
    jac : callable or True, optional
        The gradient of a NumPy function. True says that `fun` returns the value and the gradient.
    inner, inexactness
        How each proximal step is solved, and how well: a name, or a part from `hippa.solvers`.
    beta, beta_growth, beta_adaptive, beta_min, beta_max
        An automatic `beta` grows tenfold each step, and a given one stays,
        unless `beta_growth` says otherwise.
    tolerance : float, optional
        Stop when a step changes the value or x by this share. By default it is the dtype's precision.
    max_steps, max_evals, max_seconds
        Budgets. The best point so far is kept.
    callback : callable, optional
        `callback(x, step)` follows each outer step, and stops the solve by returning True.

    Returns
    -------
    Result
        With `x`, `value`, `termination`, `success`, `message`, `grad_evals`, `seconds` and `history`.
        As `method=` of `scipy.optimize.minimize` it returns SciPy's result, and follows SciPy's conventions
        for the callback and for `tol`, `gtol`, `maxiter`, `maxfun` and `disp`.

    Examples
    --------
    >>> result = minimize(lambda x: (x - 2).abs().sum(), torch.zeros(3))
    >>> result.x, str(result.termination)
    (tensor([2., 2., 2.]), 'converged')
    """
    if beta_growth is None:
        beta_growth = 10.0 if beta is None or beta_adaptive else 1.0
    called_by_scipy, gtol = "hessp" in from_scipy, None
    if called_by_scipy:
        if from_scipy.pop("bounds") is not None or from_scipy.pop("constraints"):
            raise InputError("HiPPA takes no bounds or constraints. Add a penalty to fun instead.")
        # SciPy's own methods take None for "the default".
        from_scipy = {key: value for key, value in from_scipy.items() if value is not None}
        max_steps, max_evals = from_scipy.pop("maxiter", max_steps), from_scipy.pop("maxfun", max_evals)
        tolerance, callback = from_scipy.pop("tol", tolerance), callback and _scipy_callback(callback)
        gtol = check_range("gtol", from_scipy.pop("gtol")) if "gtol" in from_scipy else None
        for name in from_scipy.keys() & {"hess", "hessp"}:
            warnings.warn(f"HiPPA does not use {name}.", RuntimeWarning, stacklevel=3)
            del from_scipy[name]
    displays = called_by_scipy and from_scipy.pop("disp", False)
    if from_scipy:
        raise InputError(f"Unknown option {next(iter(from_scipy))!r}. See help(hippa.minimize).")

    rule = inexactness_rule(inexactness)
    solver = ProximalPoint(
        inner_solver(inner),
        p,
        beta,
        beta_growth,
        beta_max,
        max_steps,
        tolerance,
        beta_min,
        beta_adaptive,
        rule,
    )
    numpy = not isinstance(x0, Tensor)

    def given_form(x: Tensor) -> Any:
        return x.numpy().copy() if numpy else x.clone()

    def observer(x: Tensor, progress: Progress) -> bool:
        if callback is None or not progress.grad_evals:
            return False
        try:
            return bool(callback(given_form(x), progress))
        except StopIteration:
            return True

    budgets = (
        math.inf if max_evals is None else check_integer("max_evals", max_evals),
        math.inf if max_seconds is None else check_above("max_seconds", max_seconds),
    )
    problem = _as_problem(fun, args, jac, numpy)
    watched = _GradientWatch(solver, gtol)
    result = solve(watched if called_by_scipy else solver, problem, _as_start(x0), observer, *budgets)
    if result.termination is Termination.TARGET_REACHED:
        result = replace(result, termination=Termination.CALLBACK)
    if not called_by_scipy:
        return replace(result, x=given_form(result.x))
    gradient = problem.evaluate(result.x).gradient if watched.gradient is None else watched.gradient
    found = _scipy_result(replace(result, x=given_form(result.x)), given_form(gradient))
    if watched.met_gtol:
        found.message = "No entry of the gradient exceeds gtol."
    if displays:
        print(f"{found.message}\n  Value: {found.fun}\n  Steps: {found.nit}\n  Evaluations: {found.nfev}")
    return found


class _GradientWatch:
    """A solver that keeps its last gradient, and stops as SciPy's do once no entry of it exceeds `gtol`."""

    def __init__(self, solver: ProximalPoint, gtol: float | None) -> None:
        self._solver, self._gtol = solver, gtol
        self.gradient: Tensor | None = None
        self.met_gtol = False

    def iterate(self, problem: Problem, x: Tensor) -> Iterates:
        iterates = self._solver.iterate(problem, x)
        while not self.met_gtol:
            try:
                stepped = next(iterates)
            except StopIteration as stop:
                return stop.value
            assert isinstance(stepped, Stepped)
            self.gradient = stepped.point.gradient
            self.met_gtol = self._gtol is not None and float(self.gradient.abs().max()) <= self._gtol
            yield stepped
        return Termination.CONVERGED


def _as_start(x0: Any) -> Tensor:
    x = x0.detach().clone() if isinstance(x0, Tensor) else torch.from_numpy(np.array(x0))
    if x.is_complex() or x.dtype in (torch.float16, torch.bfloat16):
        raise InputError(f"x0 must be float32 or float64, got {x.dtype}. Convert it.")
    if not x.numel() or not x.isfinite().all():
        raise InputError("x0 is empty, or has NaN or infinity. Give a finite start.")
    return x.contiguous() if x.is_floating_point() else x.double()


def _as_problem(fun: Any, args: tuple[Any, ...], jac: Any, numpy: bool) -> Problem:
    args = args if isinstance(args, tuple) else (args,)  # As in SciPy.
    if not callable(fun):
        if not hasattr(fun, "evaluate"):
            raise InputError(f"fun must be a function or a problem, got {type(fun).__name__}.")
        return fun
    if callable(jac):
        return FunctionWithGradient(lambda x: (fun(x, *args), jac(x, *args)), numpy)
    if jac or numpy:
        return FunctionWithGradient(lambda x: fun(x, *args), numpy)
    return TorchFunction(lambda x: fun(x, *args))


def _scipy_callback(callback: Callable[..., Any]) -> Callable[[np.ndarray, Progress], None]:
    wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}

    def call(x: np.ndarray, progress: Progress) -> None:
        if wants_result:
            callback(intermediate_result=OptimizeResult(x=x, fun=progress.value))
        else:
            callback(x)

    return call


def _scipy_result(result: Result, gradient: Any) -> OptimizeResult:
    return OptimizeResult(
        x=result.x,
        fun=result.value,
        jac=gradient,
        success=result.success,
        status=int(not result.success),
        message=result.message,
        nit=len(result.history),
        nfev=result.grad_evals,
        njev=result.grad_evals,
        termination=result.termination,
    )

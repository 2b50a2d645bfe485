"""`hippa.minimize` with its defaults, beside two L-BFGS codes whose own stopping tests are turned off."""

import math
import time
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from statistics import geometric_mean

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

import hippa
from benchmarks.objectives import Function, Objective, nonsmooth, regressions

TARGET, MAX_EVALS = 1e-6, 10_000


class Ended(Exception):
    """The target was reached, or the budget spent."""


def ours(fun: Function, start: Tensor) -> None:
    hippa.minimize(fun, start)


def scipy_lbfgsb(fun: Function, start: Tensor) -> None:
    def with_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
        x = torch.tensor(flat).view(start.shape).requires_grad_()
        value = fun(x)
        return value.item(), torch.autograd.grad(value, x)[0].flatten().numpy()

    options = {"ftol": 0, "gtol": 0, "maxls": 100, "maxcor": 20}
    scipy.optimize.minimize(
        with_gradient, start.flatten().numpy(), jac=True, method="L-BFGS-B", options=options
    )


def torch_lbfgs(fun: Function, start: Tensor) -> None:
    x = start.clone().requires_grad_()
    optimizer = torch.optim.LBFGS([x], 1, MAX_EVALS, None, 0, 0, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        optimizer.zero_grad()
        value = fun(x)
        value.backward()
        return value

    optimizer.step(closure)


def race(objective: Objective) -> Iterator[tuple[float, float, float]]:
    """For each solver: evaluations and seconds to the target (infinite for a miss), and its least error."""
    errors: list[float] = []

    def watched(x: Tensor) -> Tensor:
        errors.append(objective.error(x.detach()))
        if errors[-1] <= TARGET or len(errors) >= MAX_EVALS:
            raise Ended
        return objective.fun(x)

    for solver in (ours, scipy_lbfgsb, torch_lbfgs):
        errors.clear()
        start = time.perf_counter()
        with suppress(Ended):
            solver(watched, objective.start)
        least = float(np.nanmin(errors))
        yield (
            (len(errors), time.perf_counter() - start, least)
            if least <= TARGET
            else (math.inf, math.inf, least)
        )


def measure(args: Namespace) -> Iterator[str]:
    peers = ("SciPy L-BFGS-B", "torch LBFGS")
    yield f"Evaluations to error {TARGET:g}, or else (the least error)"
    yield f"{'':34}" + "".join(f"{name:>16}" for name in ("hippa", *peers))
    list(race(next(nonsmooth())))  # Loads the libraries.
    for group, objectives in (("regressions", regressions(0)), ("nonsmooth functions", nonsmooth())):
        solved: Counter[str] = Counter()
        ratios: dict[str, list[float]] = {peer: [] for peer in peers}
        for objective in objectives:
            results = dict(zip(("hippa", *peers), race(objective), strict=True))
            cells = [f"({least:.0e})" if math.isinf(evals) else evals for evals, _, least in results.values()]
            yield f"{objective.name:34}" + "".join(f"{cell:>16}" for cell in cells)
            solved.update(name for name, result in results.items() if math.isfinite(result[0]))
            for peer in peers:
                if math.isfinite(results[peer][1] + results["hippa"][1]):
                    ratios[peer].append(results["hippa"][1] / results[peer][1])
        yield f"{group + ' solved':34}" + "".join(f"{solved[name]:>16}" for name in ("hippa", *peers))
        means = "".join(f"{geometric_mean(values or [math.nan]):>16.2f}" for values in ratios.values())
        yield f"{'our time / theirs, if both solve':50}{means}"

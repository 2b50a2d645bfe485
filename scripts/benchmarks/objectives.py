"""Objectives with known minima: robust regressions, and the standard nonsmooth test functions."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import vector_norm

Function = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Objective:
    name: str
    fun: Function
    start: Tensor
    error: Callable[[Tensor], float]


def regressions(seed: int) -> Iterator[Objective]:
    """With 20% of the targets replaced. The error is the relative distance to the true map."""
    torch.manual_seed(seed)
    source, truth, start = (torch.randn(rows, 32, dtype=torch.float64) / 32**0.5 for rows in (2000, 48, 48))
    target = source @ truth.T
    target[:400] = target[-400:]
    tau = float(vector_norm(source @ start.T - target, dim=1).quantile(0.7))

    def capped(x: Tensor) -> Tensor:
        r = vector_norm(source @ x.T - target, dim=1)
        return (r.clamp_max(tau) + 0.05 / tau * r * r).mean()

    def lad(x: Tensor) -> Tensor:
        return (source @ x - target[:, 0]).abs().sum()

    def scaled(name: str, fun: Function, x0: Tensor, best: Tensor, up: float, unit: float) -> Objective:
        return Objective(
            name,
            lambda x: up * fun(x / unit),
            x0 * unit,
            lambda x: float(vector_norm(x / unit - best) / vector_norm(best)),
        )

    for name, fun, x0, best in [
        ("capped", capped, start, truth),
        ("multitask", lambda x: vector_norm(source @ x.T - target, dim=1).mean().sqrt(), start, truth),
        ("LAD", lad, start[0], truth[0]),
    ]:
        for up, unit in [(1, 1), (1e4, 1), (1e-4, 1), (1, 1e4), (1, 1e-4)]:
            yield scaled(f"{name}, h * {up:g}, x * {unit:g}", fun, x0, best, up, unit)


def nonsmooth(n: int = 50) -> Iterator[Objective]:
    """Mostly those of Haarala, Miettinen and Mäkelä (2004). The error is (f - f*) / max(1, |f*|)."""
    index = torch.arange(1.0, n + 1, dtype=torch.float64)
    ones, odd, hilbert = torch.ones_like(index), index % 2 == 1, 1 / (index[:, None] + index - 1)

    def chained(*pieces: Callable[[Tensor, Tensor], Tensor], sum_first: bool = False) -> Function:
        def fun(x: Tensor) -> Tensor:
            values = torch.stack([piece(x[:-1], x[1:]) for piece in pieces])
            return values.sum(1).max() if sum_first else values.max(0).values.sum()

        return fun

    lq = (lambda a, b: -a - b, lambda a, b: -a - b + a * a + b * b - 1)
    cb3 = (
        lambda a, b: a**4 + b * b,
        lambda a, b: (2 - a) ** 2 + (2 - b) ** 2,
        lambda a, b: 2 * (b - a).exp(),
    )
    crescent = (lambda a, b: a * a + (b - 1) ** 2 + b - 1, lambda a, b: -a * a - (b - 1) ** 2 + b + 1)
    brown = chained(lambda a, b: a.abs() ** (b * b + 1) + b.abs() ** (a * a + 1))
    table: list[tuple[str, Function, Tensor, float]] = [
        ("MAXQ", lambda x: x.square().max(), torch.where(index <= n / 2, index, -index), 0),
        ("MAXL", lambda x: x.abs().max(), torch.where(index <= n / 2, index, -index), 0),
        ("MXHILB", lambda x: (hilbert @ x).abs().max(), ones, 0),
        ("L1HILB", lambda x: (hilbert @ x).abs().sum(), ones, 0),
        ("Goffin", lambda x: n * x.max() - x.sum(), index - (n + 1) / 2, 0),
        ("chained LQ", chained(*lq), -ones / 2, -(n - 1) * math.sqrt(2)),
        ("chained CB3 I", chained(*cb3), 2 * ones, 2 * (n - 1)),
        ("chained CB3 II", chained(*cb3, sum_first=True), 2 * ones, 2 * (n - 1)),
        ("active faces", lambda x: torch.cat([x, x.sum()[None]]).abs().log1p().max(), ones, 0),
        ("Brown 2", brown, torch.where(odd, -ones, ones), 0),
        ("chained crescent I", chained(*crescent, sum_first=True), torch.where(odd, -1.5 * ones, 2), 0),
        ("chained crescent II", chained(*crescent), torch.where(odd, -1.5 * ones, 2), 0),
        (
            "nonsmooth Rosenbrock",
            lambda x: 8 * (x[0] ** 2 - x[1]).abs() + (1 - x[0]) ** 2,
            torch.tensor([-1.2, 1]).double(),
            0,
        ),
    ]

    def objective(name: str, fun: Function, start: Tensor, least: float) -> Objective:
        return Objective(name, fun, start, lambda x: (float(fun(x)) - least) / max(1, abs(least)))

    return (objective(*row) for row in table)

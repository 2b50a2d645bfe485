"""The default solver on the paper's problem. The peers are plain torch, not our code."""

import time
from argparse import Namespace
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path
from statistics import median
from typing import Any

import torch
from torch import Tensor

from benchmarks.common import configure, seconds
from hippa.experiment.pipeline import Trial, assemble
from hippa.solvers.driver import solve

TARGET = 1e-4


class Reached(Exception):
    """Ends a peer's solve from inside its own loop."""


class Race:
    """One seed of the default problem, as plain tensors, with every contestant."""

    def __init__(self, seed: int, *overrides: str) -> None:
        self.trial = trial(f"seed={seed}", *overrides)
        self.source = torch.tensor(self.trial.data.train.source, dtype=torch.float32)
        self.target = torch.tensor(self.trial.corrupted, dtype=torch.float32)
        self.tau, self.mu = self.trial.resolved()["loss.tau"], self.trial.resolved()["loss.mu"]
        self.truth = torch.tensor(self.trial.data.truth, dtype=torch.float32)

    def check(self, x: Tensor, *_: Any) -> bool:
        if (x.detach() - self.truth).norm() <= TARGET * self.truth.norm():
            raise Reached
        return False

    def objective(self, x: Tensor) -> Tensor:
        r = torch.linalg.vector_norm(self.source @ x.T - self.target, dim=1)
        return (r.clamp_max(self.tau) + self.mu * r * r).mean()

    def hippa(self) -> None:
        solve(self.trial.solver, self.trial.task.problem, self.trial.task.start, self.check)

    def irls(self) -> None:
        x = self.trial.task.start
        for _ in range(500):
            r = torch.linalg.vector_norm((self.source @ x.T).sub_(self.target), dim=1).clamp_min(1e-7)
            weighted = self.source * ((r < self.tau) / r + 2 * self.mu)[:, None]
            x = torch.linalg.solve(weighted.T @ self.source, weighted.T @ self.target).T
            self.check(x)

    def lbfgs(self) -> None:
        x = self.trial.task.start.clone().requires_grad_()
        optimizer = torch.optim.LBFGS(
            [x], max_iter=2000, tolerance_grad=0, tolerance_change=0, line_search_fn="strong_wolfe"
        )

        def closure() -> Tensor:
            self.check(x)
            optimizer.zero_grad()
            value = self.objective(x)
            value.backward()
            return value

        optimizer.step(closure)

    def paper_recipe(self) -> None:
        def model(y: Tensor, x: Tensor) -> Tensor:
            return self.objective(y) + torch.linalg.vector_norm(y - x) ** 3 / (3 * 30)

        x = self.trial.task.start
        for _ in range(80):
            for attempt in range(6):
                y = x.clone().requires_grad_()
                adam = torch.optim.Adam([y], lr=3e-3 / 2**attempt)
                for _ in range(25):
                    adam.zero_grad()
                    model(y, x).backward()
                    adam.step()
                if model(y.detach(), x) < self.objective(x):
                    x = y.detach()
                    break
            self.check(x)


def trial(*overrides: str) -> Trial:
    return assemble(configure(*overrides))


def seconds_to_target(contestant: Callable[[], None]) -> float:
    """A miss counts as infinite time."""
    start = time.perf_counter()
    with suppress(Reached):
        contestant()
        return float("inf")
    return time.perf_counter() - start


def race_ratios(seed: int) -> Iterator[tuple[str, float]]:
    race, larger = Race(seed), Race(seed, "data.rows=100000")
    # Interleaved, so that a busy moment on the machine slows all alike.
    rounds = [[seconds_to_target(run) for run in (race.hippa, race.irls, race.lbfgs)] for _ in range(7)]
    ours, irls, lbfgs = map(median, zip(*rounds, strict=True))
    yield "hippa, milliseconds", 1000 * ours
    yield "paper's p = 3 recipe on autograd / hippa", seconds_to_target(race.paper_recipe) / ours
    yield "torch.optim.LBFGS / hippa", lbfgs / ours
    yield "hippa / plain IRLS", ours / irls
    for _ in range(3):
        ours, irls = (seconds_to_target(run) for run in (larger.hippa, larger.irls))
        yield "hippa / plain IRLS, at 100,000 rows", ours / irls
    x = race.trial.task.start
    for _ in range(50):
        products = seconds(lambda: (race.source @ x.T).T @ race.source)
        yield "gradient / its two products", seconds(lambda: race.trial.task.problem.evaluate(x)) / products
    _, recorder = trial(f"seed={seed}", "dtype=float64", "stop.rel_error=null").run()
    yield "float64 relative error, stopping by itself", recorder.curve[-1]["rel_error"]


def real_ratios(path: str, seed: int) -> Iterator[tuple[str, float]]:
    """Noisy pairs have no known map, so the goal is the least objective, within a millionth."""
    real = "data=files", f"data.source='{path}'", "corruption=replacement", f"seed={seed}"
    trials = {
        "hippa": trial(*real),
        "irls": trial(*real, "optimizer=irls"),
        "hippa on all rows": trial(*real, "optimizer.inner.sample=false"),
    }
    for _ in range(3):
        results = {
            name: solve(trial.solver, trial.task.problem, trial.task.start) for name, trial in trials.items()
        }
        goal = (1 + 1e-6) * min(result.value for result in results.values())
        times = {
            name: next((step.seconds for step in result.history if step.value <= goal), float("inf"))
            for name, result in results.items()
        }
        for peer in ("irls", "hippa on all rows"):
            yield f"{Path(path).stem}: hippa / {peer}", times["hippa"] / times[peer]


def measure(args: Namespace) -> Iterator[str]:
    samples = defaultdict(list)
    for seed in range(args.seeds):
        for name, value in chain(race_ratios(seed), *(real_ratios(path, seed) for path in args.pairs)):
            samples[name].append(value)
    yield f"Medians over {args.seeds} seeds on {args.threads} thread(s), to relative error {TARGET:g}"
    for name, values in samples.items():
        yield f"{name:45} {median(values):.3g}"

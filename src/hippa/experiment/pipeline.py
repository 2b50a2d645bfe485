"""config -> data -> corruption -> weighting -> loss -> problem, solver and start."""

import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hippa.align.agreement import Tell, Weighing
from hippa.align.weighted import WeightedDistillation, scale_sample
from hippa.data.pairs import Dataset
from hippa.errors import InputError, check_above, check_integer, check_range
from hippa.experiment.build import build, target_of
from hippa.experiment.metrics import OnRow, Recorder
from hippa.losses import RadialLoss
from hippa.numerics import as_tensor
from hippa.problems.affine import AffineProblem
from hippa.problems.distillation import Distillation
from hippa.solvers.driver import Solver, solve
from hippa.solvers.result import Result
from hippa.solvers.staged import Staged

DTYPES = {"float32": torch.float32, "float64": torch.float64}


@dataclass(frozen=True)
class Trial:
    """Everything one run needs. `resolved` has the values in force, by dotted config key."""

    data: Dataset
    corrupted: np.ndarray
    problem: AffineProblem
    solver: Solver
    x0: Tensor
    stop_at: float | None
    max_seconds: float
    resolved: dict[str, Any]
    warnings: list[str]
    weighing: Weighing | None
    weighing_seconds: float

    def run(self, on_row: OnRow = lambda row: None) -> tuple[Result, Recorder]:
        recorder = Recorder(self.data, self.problem, self.x0, self.stop_at, on_row)
        result = solve(self.solver, self.problem, self.x0, recorder, max_seconds=self.max_seconds)
        recorder.finish(result)
        return result, recorder


def assemble(config: dict[str, Any], tell: Tell = lambda stage: None) -> Trial:
    """Raises `InputError` for any setting, or pairing of settings, that cannot work."""
    like = _prototype(config["dtype"], config["device"])
    stop_at = config["stop"]["rel_error"]
    stop_at = None if stop_at is None else check_range("stop.rel_error", stop_at)
    max_seconds = config["stop"].get("max_seconds")
    max_seconds = math.inf if max_seconds is None else check_above("stop.max_seconds", max_seconds)
    solver = build("optimizer", config["optimizer"])
    # Separate streams, so that no choice of one part changes what another draws.
    data_rng, corruption_rng, weighting_rng = np.random.default_rng(
        check_integer("seed", config["seed"], 0)
    ).spawn(3)
    weighting = config.get("weighting")
    data = build("data", config["data"], rng=data_rng, for_weighting=bool(weighting))
    corrupted = build("corruption", config["corruption"], target=data.train.target, rng=corruption_rng)
    warnings = list(data.origin.notes) if data.origin else []
    if config["corruption"].get("ratio") and np.array_equal(corrupted, data.train.target):
        warnings.append(
            "corruption.ratio changed no row. It needs a kind, as in corruption=shuffle, and enough rows."
        )
    weighing, seconds = None, 0.0
    if weighting:
        if target_of("problem", config["problem"])[0] is not Distillation or not like.is_cpu:
            raise InputError(
                "A weighting needs problem=distillation and device=cpu. Use those, or weighting=none."
            )
        start = time.perf_counter()
        weighing = build(
            "weighting", weighting, source=data.train.source, target=corrupted, rng=weighting_rng, tell=tell
        )
        seconds, warnings = time.perf_counter() - start, warnings + weighing.warnings
        problem, loss, x0 = _pose_weighted(config, data, weighing)
    else:
        problem, loss, x0 = _pose(config, data, corrupted, like)
    if loss is not None and getattr(loss, "reduction", "mean") != "mean":
        raise InputError("loss.reduction has no effect, since the problem reduces the losses. Remove it.")
    if hasattr(solver, "check"):
        probed = problem.miniature() if isinstance(problem, WeightedDistillation) else problem
        solver.check(probed.evaluate(x0))
    if loss is not None and type(loss).anneal is not RadialLoss.anneal:
        if not isinstance(problem, Distillation):
            raise InputError("An annealed loss needs a loss for each row. Use problem=distillation.")
        solver = Staged(solver, problem.anneal, problem.stages_left)
    resolved = {f"loss.{name}": value for name, value in (loss.scales() if loss else {}).items()}
    resolved |= {f"problem.{name}": value for name, value in problem.resolved().items()}
    return Trial(
        data, corrupted, problem, solver, x0, stop_at, max_seconds, resolved, warnings, weighing, seconds
    )


Posed = tuple[AffineProblem, RadialLoss | None, Tensor]


def _problem_options(config: dict[str, Any], data: Dataset) -> dict[str, Any]:
    real = data.truth is None
    automatic = {"intercept": real, "ridge": None if real else 0.0}
    return {key: automatic.get(key) if value is None else value for key, value in config["problem"].items()}


def _pose_weighted(config: dict[str, Any], data: Dataset, weighing: Weighing) -> Posed:
    offered = {"residual_norms": scale_sample(weighing), "source": weighing.judgement.fit.x}
    loss: Any = build("loss", config["loss"], **offered) if config["loss"] else None
    options = _problem_options(config, data)
    problem = WeightedDistillation(weighing, loss, options["intercept"], options["ridge"])
    return problem, loss, problem.start()


def _pose(config: dict[str, Any], data: Dataset, corrupted: np.ndarray, like: Tensor) -> Posed:
    source, target, weight = map(as_tensor, (data.train.source, corrupted, data.start))
    for side in (source, target):
        _require_fit(side.numpy(), config["dtype"])
    source, target, weight = source.to(like), target.to(like), weight.to(like)
    options = _problem_options(config, data)
    bias = target.mean(0) if options.get("intercept") else target.new_zeros(target.shape[1])
    kind, takes = target_of("problem", options)
    if "target" not in takes and not np.array_equal(corrupted, data.train.target):
        raise InputError("This problem has no targets to corrupt. Use corruption=none.")
    loss = None
    if config["loss"]:
        if "loss" not in takes:
            raise InputError("This problem has its own loss, and takes no other. Use loss=none.")
        norms = getattr(kind, "scale_sample", AffineProblem.scale_sample)(source @ weight.T + bias - target)
        loss = build("loss", config["loss"], residual_norms=norms, source=source)
    truth = None if data.truth is None else torch.from_numpy(data.truth).to(like)
    problem = build("problem", options, source=source, target=target, loss=loss, truth=truth)
    return problem, loss, problem.pack(weight, bias)


def stand_in_for(device: str) -> str:
    """The CPU, for a check on a machine that may lack the device. Its name must still be valid."""
    try:
        torch.device(device)
    except (RuntimeError, TypeError) as error:
        raise InputError(f"torch knows no device {device!r}. Use cpu or cuda.") from error
    return "cpu"


def _prototype(dtype: str, device: str) -> Tensor:
    if dtype not in DTYPES:
        raise InputError(f"dtype must be float32 or float64, got {dtype!r}.")
    try:
        return torch.zeros(1, dtype=DTYPES[dtype], device=device)
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        raise InputError(f"The device {device!r} is not available. Use device=cpu.") from error


def _require_fit(array: np.ndarray, dtype: str) -> None:
    """Refuse data that the dtype would overflow, or whose variation it would round away."""
    limits = np.finfo(dtype)
    if not np.abs(array).max() <= np.sqrt(float(limits.max) / array.size):
        raise InputError(f"The data are too large for {dtype}. Rescale them, or set dtype=float64.")
    varying = array[:, np.ptp(array, axis=0) > 0]
    if limits.eps * np.linalg.norm(varying.mean(0)) > 1e-2 * np.linalg.norm(varying.std(0)):
        raise InputError(
            f"The data's offset hides their variation in {dtype}. Centre them, or set dtype=float64."
        )

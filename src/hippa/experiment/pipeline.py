"""config -> data -> corruption -> loss -> problem, solver and start."""

import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from torch import Tensor

from hippa.data.pairs import Dataset
from hippa.errors import InputError, whole, within
from hippa.experiment.metrics import Recorder
from hippa.losses import SQC, RadialLoss
from hippa.problems.distillation import Distillation
from hippa.solvers.driver import Solver, solve
from hippa.solvers.result import Result
from hippa.solvers.staged import Staged
from hippa.theory.breakdown import breakdown_limit

DTYPES = {"float32": torch.float32, "float64": torch.float64}


@dataclass(frozen=True)
class Trial:
    """Everything one run needs. `resolved` has the values in force, by dotted config key."""

    data: Dataset
    problem: Distillation
    solver: Solver
    x0: Tensor
    stop_at: float | None
    resolved: dict[str, Any]
    warning: str
    # Known before the solve, and logged with its final metrics.
    predictions: dict[str, float]

    def run(self) -> tuple[Result, Recorder]:
        recorder = Recorder(self.data, self.problem, self.x0, self.stop_at)
        result = solve(self.solver, self.problem, self.x0, recorder)
        recorder.finish(result)
        recorder.curve[-1].update(self.predictions)
        return result, recorder


def assemble(config: dict[str, Any]) -> Trial:
    like = _prototype(config["dtype"], config["device"])
    stop_at = config["stop"]["rel_error"]
    stop_at = None if stop_at is None else within("stop.rel_error", stop_at)
    solver = _build("optimizer", config["optimizer"])
    # Separate streams, so that no choice of one part changes what another draws.
    data_rng, corruption_rng = np.random.default_rng(whole("seed", config["seed"], 0)).spawn(2)
    data = _build("data", config["data"], rng=data_rng)
    corrupted = _build("corruption", config["corruption"], target=data.train.target, rng=corruption_rng)
    source, target, weight = (
        torch.from_numpy(array).to(like) for array in (data.train.source, corrupted, data.start)
    )
    for side in (data.train.source, corrupted):
        _require_fit(side, config["dtype"])

    real = data.truth is None
    automatic = {"intercept": real, "ridge": None if real else 0.0}
    options = {
        key: automatic.get(key) if value is None else value for key, value in config["problem"].items()
    }
    bias = target.mean(0) if options["intercept"] else target.new_zeros(target.shape[1])
    residual_norms = torch.linalg.vector_norm(source @ weight.T + bias - target, dim=1)
    loss = _build("loss", config["loss"], residual_norms=residual_norms, source=source)
    problem = _build("problem", options, source=source, target=target, loss=loss)
    resolved = {f"loss.{name}": value for name, value in loss.scales().items()}
    resolved |= {"problem.intercept": problem.intercept, "problem.ridge": problem.ridge}
    idle = config["corruption"].get("ratio") and np.array_equal(corrupted, data.train.target)
    warning = "corruption.ratio changed no row. It needs a kind, as in corruption=shuffle." if idle else ""
    predictions = {}
    if not real and isinstance(loss, SQC) and not np.array_equal(corrupted, data.train.target):
        predictions["breakdown_limit"] = breakdown_limit(loss, data.train.target, corrupted)
    x0 = problem.pack(weight, bias)
    if hasattr(solver, "check"):
        solver.check(problem.evaluate(x0))
    if type(loss).anneal is not RadialLoss.anneal:
        solver = Staged(solver, problem.anneal)
    return Trial(data, problem, solver, x0, stop_at, resolved, warning, predictions)


def _build(group: str, node: dict[str, Any], /, **offered: Any) -> Any:
    """Call a group's `_target_` with its keys, and with those of `offered` that it names."""
    try:
        factory = instantiate({**node, "_partial_": True}, _convert_="all")
        signature = inspect.signature(factory.func)
        arguments = {key: value for key, value in offered.items() if key in signature.parameters}
        try:
            signature.bind(**factory.keywords, **arguments)
        except TypeError as error:
            raise InputError(f"{error}. See its keys with `--cfg job`.") from error
        return factory(**arguments)
    except InstantiationException as error:
        cause = error.__cause__ if isinstance(error.__cause__, InputError) else str(error).splitlines()[0]
        raise InputError(f"{group}: {cause}") from error
    except InputError as error:
        raise InputError(f"{group}: {error}") from error


def _prototype(dtype: str, device: str) -> Tensor:
    if dtype not in DTYPES:
        raise InputError(f"dtype must be float32 or float64, got {dtype!r}.")
    try:
        return torch.zeros(1, dtype=DTYPES[dtype], device=device)
    except (RuntimeError, AssertionError, ImportError) as error:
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

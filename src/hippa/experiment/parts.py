"""From a job's config to each of its parts. Users' parts need no base class, and are given one here."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from hippa.data.pairs import Dataset, Pairs
from hippa.errors import InputError, check_integer
from hippa.experiment.build import build, target_of
from hippa.losses import RadialLoss
from hippa.metrics import COSTS, Metric, built_in_metrics
from hippa.models.affine import Affine
from hippa.models.base import Model, ProblemChoice, Task
from hippa.models.network import Network
from hippa.problems.affine import AffineProblem
from hippa.solvers.batches import OnBatches
from hippa.solvers.driver import Solver
from hippa.solvers.staged import Staged

DTYPES = {"float32": torch.float32, "float64": torch.float64}
# Every curve has these, so no metric may take their names.
CURVE_KEYS = (*COSTS, "objective")


def prototype(dtype: str, device: str) -> Tensor:
    """A tensor of the dtype and on the device that a job computes in."""
    if dtype not in DTYPES:
        raise InputError(f"dtype must be float32 or float64, got {dtype!r}.")
    try:
        return torch.zeros(1, dtype=DTYPES[dtype], device=device)
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        raise InputError(f"The device {device!r} is not available. Use device=cpu.") from error


def stand_in_for(device: str) -> str:
    """The CPU, for a check on a machine that may lack the device. Its name must still be valid."""
    try:
        torch.device(device)
    except (RuntimeError, TypeError) as error:
        raise InputError(f"torch knows no device {device!r}. Use cpu or cuda.") from error
    return "cpu"


def build_model(node: dict[str, Any] | None, pairs: Pairs, seed: int) -> Model:
    """The chosen model. The seed alone decides a network's first weights."""
    if not node:
        return Affine()
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed % 2**64)
        built = build(
            "model", node, source_dim=pairs.source.shape[1], target_dim=pairs.target.shape[1], pairs=pairs
        )
    if isinstance(built, nn.Module):
        return Network(built)
    if not isinstance(built, Model):
        raise InputError(
            f"model: its _target_ must return a torch.nn.Module, and returned {type(built).__name__}."
        )
    return built


def problem_choice(node: dict[str, Any]) -> ProblemChoice:
    """The chosen problem, which the model builds once it has the data."""
    factory, takes = target_of("problem", node)
    return ProblemChoice(
        options=node,
        build=lambda options, **data: build("problem", options, **data),
        takes=takes,
        scale_sample=getattr(factory, "scale_sample", AffineProblem.scale_sample),
        is_plain_mean=getattr(factory, "is_plain_mean", False),
    )


def loss_maker(node: dict[str, Any] | None, problem: ProblemChoice) -> Callable[..., RadialLoss | None]:
    """What builds the chosen loss, once the residuals that set its scale are known."""
    if node and "loss" not in problem.takes:
        raise InputError("This problem has its own loss, and takes no other. Use loss=none.")

    def make_loss(**offered: Tensor) -> RadialLoss | None:
        loss = build("loss", node, **offered) if node else None
        if getattr(loss, "reduction", "mean") != "mean":
            raise InputError("loss.reduction has no effect, since the problem reduces the losses. Remove it.")
        return loss

    return make_loss


def takes_batches(solver: Solver) -> bool:
    """Whether the solver says that it needs only a gradient, and bears noise in it."""
    return bool(getattr(solver, "takes_batches", False))


def fitted_to_task(solver: Solver, task: Task, batch_size: int | None, seed: int) -> Solver:
    """The solver, checked against the task, with the stages of an annealed loss and with mini-batches."""
    if check := getattr(solver, "check", None):
        check((task.probe or task.problem).evaluate(task.start))
    if batch_size is not None and not takes_batches(solver):
        raise InputError(
            "This optimizer compares the objective's values, and so needs all the rows in every step. "
            "Remove batch_size, or use adam, adam_cosine, subgd or subgd_geometric."
        )
    if is_annealed(task.loss):
        if task.stages is None:
            raise InputError("An annealed loss needs a loss for each row. Use problem=distillation.")
        solver = Staged(solver, *task.stages)
    if batch_size is None:
        return solver
    if task.sampler is None:
        raise InputError(
            "batch_size needs an objective that is a mean over the rows. Use problem=distillation."
        )
    size = min(check_integer("batch_size", batch_size), task.sampler.rows)
    task.sampler.on_rows(torch.arange(size)).evaluate(task.start)  # Batch norm refuses a batch of one.
    return OnBatches(solver, task.sampler, size, seed)


def is_annealed(loss: RadialLoss | None) -> bool:
    """Whether the loss changes its scale between solves."""
    return loss is not None and type(loss).anneal is not RadialLoss.anneal


def users_metrics(node: Any, data: Dataset) -> list[Metric]:
    """Those that the key `metrics` adds: one `_target_`, or several, each under a key of its own."""
    nodes = [node] if not isinstance(node, dict) or "_target_" in node else list(node.values())
    metrics, taken = [], {*CURVE_KEYS, *(metric.name for metric in built_in_metrics())}
    for own in filter(None, nodes):
        metric = build("metrics", own) if isinstance(own, dict) else own
        if not isinstance(metric, Metric):
            raise InputError(
                f"metrics: each needs a _target_ that subclasses hippa.metrics.Metric; got {own!r}."
            )
        name = str(getattr(metric, "name", ""))
        if not name.isidentifier() or name in taken:
            raise InputError(
                f"metrics: {type(metric).__name__} needs a `name` of letters, "
                "digits and underscores that no other "
                f"metric has, such as 'recall_at_5'; got {name!r}."
            )
        if not metric.applies_to(data):
            raise InputError(
                f"metrics: {name} does not apply to these data. Remove it, or hold some pairs out."
            )
        metrics.append(metric)
        taken.add(name)
    return metrics

"""From a job's settings to each of its parts. Users' parts need no base class, and are given one here."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import fields
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from hippa.data.pairs import Dataset, Pairs
from hippa.data.validation import set_aside
from hippa.errors import InputError, check_flag
from hippa.experiment.build import Part, build
from hippa.experiment.job_state import without_side_effects
from hippa.experiment.settings import Node, Settings
from hippa.experiment.typed import typed
from hippa.losses import RadialLoss
from hippa.matching.as_given import as_given
from hippa.matching.result import Matching
from hippa.metrics import COSTS, Metric, OnValidation, built_in_metrics
from hippa.models.affine import Affine
from hippa.models.base import Model, ProblemChoice, Task
from hippa.models.network import Network
from hippa.problems.affine import AffineProblem
from hippa.problems.nonlinear import NonlinearProblem
from hippa.solvers.batches import OnBatches
from hippa.solvers.beta import AUTOMATIC_GROWTH
from hippa.solvers.driver import Solver
from hippa.solvers.polyak import Polyak
from hippa.solvers.proximal import ProximalPoint
from hippa.solvers.result import OuterStep
from hippa.solvers.staged import Staged
from hippa.solvers.stochastic import StochasticProximalPoint
from hippa.tracking.limits import is_valid_key
from hippa.utils.generators import seeded_states
from hippa.utils.progress import ignore_progress
from hippa.utils.seeds import Streams
from hippa.utils.torch_state import require_float64

# Every curve has these, so no metric may take their names.
CURVE_KEYS = (*COSTS, "objective")
# What some runs record beside them. A user's metric of such a name takes its place.
OCCASIONAL_KEYS = (
    *(field.name for field in fields(OuterStep)),
    *("kappa", "gamma", "breakdown_limit", "observed_order", "outer_steps"),
    *("mismatch_fraction", "flag_precision", "flag_recall", "weighting_seconds"),
)


def prototype(settings: Settings) -> Tensor:
    """A tensor of the dtype and on the device that a job computes in."""
    try:
        like = torch.zeros(1, device=settings.device)
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        raise InputError(f"The device {settings.device!r} is not available. Use device=cpu.") from error
    require_float64(like)
    return like.to(getattr(torch, settings.dtype))


def stand_in_for(device: int | str) -> str:
    """The CPU, for a check on a machine that may lack the device. Its name must still be valid."""
    try:
        torch.device(device)
    except (RuntimeError, TypeError) as error:
        raise InputError(f"torch knows no device {device!r}. Use cpu or cuda.") from error
    return "cpu"


def data_and_pairs(settings: Settings, rngs: Streams) -> tuple[Dataset, Pairs]:
    """The data set, and its training pairs as the solver sees them."""
    node, val_share = settings.data, None
    supplied = {"rng": rngs.data, "for_weighting": bool(settings.weighting)}
    if "val_share" in node:
        others = {key: value for key, value in node.items() if key != "val_share"}
        if not Part("data", others, supplied).takes("val_share"):  # A user's data set may have such a key.
            node, val_share = others, typed("data.val_share", node["val_share"], float | None)
    data = build("data", node, **supplied)
    pairs = corrupt(settings.corruption, data, rngs.corruption)
    if val_share is None:
        return data, pairs
    return set_aside(data, pairs, share=val_share, rng=rngs.validation)


def corrupt(node: Node, data: Dataset, rng: np.random.Generator) -> Pairs:
    """The training pairs as the solver sees them."""
    supplied = {"target": data.train.target, "rng": rng}
    corruption = Part("corruption", node, supplied)
    offered = corruption.required(source=data.train.source, truth=data.truth, link=data.link)
    result = corruption.build(**supplied, **offered)
    if isinstance(result, tuple):
        raise InputError(
            "corruption: it returned a tuple. Return the targets, or hippa.data.Pairs(source, target)."
        )
    given = result if isinstance(result, Pairs) else Pairs(data.train.source, result)
    if len(given.source) != len(data.train.source):
        raise InputError("corruption: it changed the number of rows. Return every row, in its place.")
    return given


def match_rows(node: Node, pairs: Pairs, rng: np.random.Generator, *, is_check: bool) -> Matching:
    """Run the chosen matcher. It may be most of a job's work, so a check only tests its arguments."""
    supplied = {"source": pairs.source, "target": pairs.target, "rng": rng}
    supplied |= dict.fromkeys(["on_progress", "tell"], ignore_progress)  # The second is its name in 0.2.
    matcher = Part("weighting", node, supplied)
    if not is_check:
        return matcher.build(**supplied)
    matcher.check(**supplied)
    return as_given(pairs.source, pairs.target)


def build_model(node: Node | None, pairs: Pairs, seed: int) -> Model:
    """The chosen model. The seed alone decides a network's first weights."""
    if not node:
        return Affine()
    dims = {"source_dim": pairs.source.shape[1], "target_dim": pairs.target.shape[1]}
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed % 2**64)
        built = build("model", node, pairs=pairs, **dims)
        state_after = torch.get_rng_state()
    if isinstance(built, nn.Module):
        torch.set_rng_state(state_after)  # Lazy layers and dropout draw on from there, as in a plain script.
        return Network(built)
    if not isinstance(built, Model):
        raise InputError(
            f"model: its _target_ must return a torch.nn.Module, and returned {type(built).__name__}."
        )
    return built


def problem_choice(node: Node) -> ProblemChoice:
    """The chosen problem, which the model builds once it has the data."""
    part = Part("problem", node, supplied=["source", "target", "loss", "truth"])
    # Other models read these two keys alone, so they would pass over any other.
    has_other_keys = bool(part.options.keys() - {"intercept", "ridge"})
    return ProblemChoice(
        intercept=part.options.get("intercept"),
        ridge=part.options.get("ridge"),
        build=part.build,
        takes=part.parameters,
        scale_sample=getattr(part.target, "scale_sample", AffineProblem.scale_sample),
        is_plain_mean=getattr(part.target, "is_plain_mean", False) and not has_other_keys,
        is_nonlinear=isinstance(part.target, type) and issubclass(part.target, NonlinearProblem),
    )


def loss_maker(
    node: Node | None, problem: ProblemChoice, target_dim: int
) -> Callable[..., RadialLoss | None]:
    """What builds the chosen loss, once the residuals that set its scale are known."""
    if node and "loss" not in problem.takes:
        raise InputError("This problem has its own loss, and takes no other. Use loss=none.")

    def make_loss(**supplied: Tensor) -> RadialLoss | None:
        if not node:
            return None
        part = Part("loss", node, supplied)
        loss = part.build(**supplied, **part.required(target_dim=target_dim))
        if getattr(loss, "reduction", "mean") != "mean":
            raise InputError("loss.reduction has no effect, since the problem reduces the losses. Remove it.")
        return loss

    return make_loss


def takes_batches(solver: Solver) -> bool:
    """Whether the solver says that it needs only a gradient, and bears noise in it."""
    return bool(getattr(solver, "takes_batches", False))


def batch_size_for(solver: Solver, settings: Settings, rows: int) -> int | None:
    """The job's. HiPPA solves a batch of all the rows as the fixed function that it is."""
    is_whole = settings.batch_size is not None and settings.batch_size >= rows
    if is_whole and isinstance(solver, ProximalPoint) and solver.schedule is None:
        return None
    return settings.batch_size


def fitted_to_task(solver: Solver, task: Task, *, batch_size: int | None, seed: int) -> Solver:
    """The solver, checked against the task, with the stages of an annealed loss and with mini-batches."""
    if batch_size is None:
        return _for_all_rows(solver, task)
    if task.sampler is None:
        raise InputError(
            "batch_size needs an objective that is a mean over the rows. Use problem=distillation."
        )
    size = min(batch_size, task.sampler.rows)
    # Batch norm refuses a batch of one.
    start = task.sampler.on_rows(torch.arange(size)).evaluate(task.start)
    if check := getattr(solver, "check", None):
        check(start)
    if isinstance(solver, ProximalPoint):
        solver = StochasticProximalPoint(solver)
    elif not takes_batches(solver):
        raise InputError(
            "This optimizer compares the objective's values, and so needs all the rows in every step. "
            "Remove batch_size, or use hippa, torch, adam, adam_cosine, subgd or subgd_geometric."
        )
    return OnBatches(_in_stages(solver, task), task.sampler, batch_size=size, seed=seed)


def _for_all_rows(solver: Solver, task: Task) -> Solver:
    if isinstance(solver, ProximalPoint) and solver.schedule:
        raise InputError("HiPPA's schedule is for mini-batches. Set batch_size, or optimizer.schedule=null.")
    if check := getattr(solver, "check", None):
        check(task.problem.evaluate(task.start))
    if isinstance(solver, Polyak):
        true_x = task.true_x
        solver = solver.told(None if true_x is None else lambda: task.problem.evaluate(true_x).value)
    return _in_stages(solver, task)


def _in_stages(solver: Solver, task: Task) -> Solver:
    if not is_annealed(task.loss):
        return solver
    if task.stages is None:
        raise InputError("An annealed loss needs a loss for each row. Use problem=distillation.")
    return Staged(solver, *task.stages)


def unused_on_batches(solver: Solver, node: Node) -> dict[str, str]:
    """The optimizer's keys that mini-batches leave without effect, each with the reason."""
    if not isinstance(solver, OnBatches):
        return {}
    unused = {"optimizer.inner.sample": "there are mini-batches"}
    if node.get("beta_growth") == AUTOMATIC_GROWTH and not node.get("beta_adaptive"):
        unused["optimizer.beta_growth"] = "it has its default value, and there are mini-batches"
    return unused


def is_annealed(loss: RadialLoss | None) -> bool:
    """Whether the loss changes its scale between solves."""
    return loss is not None and type(loss).anneal is not RadialLoss.anneal


def users_metrics(node: Any, data: Dataset, seed: int) -> list[Metric]:
    """Those that the key `metrics` adds: one `_target_`, or several, each under a key of its own."""
    nodes = [node] if not isinstance(node, dict) or "_target_" in node else list(node.values())
    # The metrics of validation came after a release, so a user's own may have their names.
    ours = [one for one in built_in_metrics() if not isinstance(one, OnValidation) or one.applies_to(data)]
    taken = {*CURVE_KEYS, *(metric.name for metric in ours)}
    metrics = []
    for given in filter(None, nodes):
        with without_side_effects(seeded_states(seed)):
            metric = build("metrics", given) if isinstance(given, dict) else given
            if not isinstance(metric, Metric):
                raise InputError(
                    f"metrics: each needs a _target_ that subclasses hippa.metrics.Metric; got {given!r}."
                )
            _check_metric(metric, deepcopy(data), taken)
        metrics.append(metric)
        taken.add(metric.name)
    return metrics


def _check_metric(metric: Metric, data: Dataset, taken: set[str]) -> None:
    name = str(getattr(metric, "name", ""))
    if not (name.isidentifier() and is_valid_key(name)) or name in taken:
        raise InputError(
            f"metrics: {type(metric).__name__} needs a `name` of letters, digits and underscores that no "
            f"other metric has, such as 'recall_at_5'; got {name!r}."
        )
    if not metric.applies_to(data):
        raise InputError(f"metrics: {name} does not apply to these data. Remove it, or hold some pairs out.")
    check_flag(f"metrics: {name}'s higher_is_better", metric.higher_is_better)
    try:
        format(0.5, metric.console_format or "")
    except (TypeError, ValueError) as error:
        raise InputError(
            f"metrics: {name}'s console_format must be like '.3f', or None; got {metric.console_format!r}."
        ) from error

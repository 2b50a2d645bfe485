"""Any `torch.nn.Module` as a model."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor, nn

from hippa.errors import InputError, check_range
from hippa.losses.constants import unproved
from hippa.maps.module import ModuleMap
from hippa.models.base import Model, Setup, Task
from hippa.networks import Standardized
from hippa.problems.base import Sampler, Stages
from hippa.problems.module import ModuleDistillation

# A solver is checked on so many rows.
PROBED_ROWS = 64
# The default weight decay is this over the number of rows, as a fixed prior would be. Without it a network
# learns the wrong pairs by heart under any loss. On the digits, values from 1 to 4 do equally well.
RIDGE_ROWS = 2.0


@dataclass(frozen=True)
class Network(Model):
    """A neural student."""

    module: nn.Module

    def pose(self, setup: Setup) -> Task:
        setup.problem.require_plain_mean("A network")
        if setup.problem.options.get("intercept") is not None:
            raise InputError("A network has its own biases, so problem.intercept has no effect. Remove it.")
        source, target, weights = setup.training_pairs()
        if (ridge := setup.problem.options.get("ridge")) is None:
            # Only in known units does a default mean anything. Generated data have no noise to overfit.
            is_regularized = isinstance(self.module, Standardized) and setup.data.truth is None
            ridge = RIDGE_ROWS / len(source) if is_regularized else 0.0
        task = module_task(self.module, setup, source, target, weights, check_range("problem.ridge", ridge))
        return replace(task, resolved={"ridge": ridge})


def module_task(
    module: nn.Module,
    setup: Setup,
    source: Tensor,
    target: Tensor,
    weights: Tensor | None,
    ridge: float = 0.0,
) -> Task:
    """The task of training a module on these pairs.

    The loss's scale does not depend on the module's start.
    """
    loss = setup.loss_for(source, target)
    problem = ModuleDistillation(
        module, source, target, loss, weights, ridge, repeatable=not setup.allows_noise
    )
    return Task(
        problem,
        problem.start(),
        lambda x: ModuleMap(problem.trained_module(x), source.shape[1], target.shape[1]),
        loss,
        problem.objective,
        partial(unproved, "The paper's theory covers only an unconstrained affine map."),
        stages=Stages(problem.anneal, lambda: loss.stages_left),
        sampler=Sampler(len(source), problem.on_rows),
        probe=problem.on_rows(torch.arange(min(PROBED_ROWS, len(source)))),
    )

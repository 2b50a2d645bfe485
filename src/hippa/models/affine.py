"""`model=affine`."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hippa.align.matching import Matching
from hippa.align.weighted import WeightedDistillation, scale_sample
from hippa.errors import InputError
from hippa.losses.constants import unproved
from hippa.maps import AffineMap
from hippa.models.base import Model, Setup, Task
from hippa.numerics import as_tensor
from hippa.problems.base import Sampler, Stages


class Affine(Model):
    """The paper's map, under any of its problems."""

    def pose(self, setup: Setup) -> Task:
        is_real = setup.data.truth is None
        automatic = {"intercept": is_real, "ridge": None if is_real else 0.0}
        options = {
            key: automatic.get(key) if value is None else value
            for key, value in setup.problem.options.items()
        }
        if setup.matching is None:
            return _task_as_given(setup, options)
        return _weighted_task(setup, setup.matching, options)


def _task_as_given(setup: Setup, options: dict[str, Any]) -> Task:
    data, choice = setup.data, setup.problem
    source, target, _ = setup.training_pairs()
    weight = as_tensor(data.start).to(source)
    bias = target.mean(0) if options.get("intercept") else target.new_zeros(target.shape[1])
    if "target" not in choice.takes and not np.array_equal(setup.target, data.train.target):
        raise InputError("This problem has no targets to corrupt. Use corruption=none.")
    loss = setup.make_loss(
        residual_norms=choice.scale_sample(source @ weight.T + bias - target), source=source
    )
    truth = None if data.truth is None else torch.from_numpy(data.truth).to(source)
    problem = choice.build(options, source=source, target=target, loss=loss, truth=truth)
    start = problem.pack(weight, bias)

    def to_map(x: Tensor) -> AffineMap:
        weight, bias = problem.unpack(x)
        return AffineMap(weight.cpu().numpy(), bias.cpu().numpy())

    constants = partial(problem.constants, start)
    return Task(
        problem,
        start,
        to_map,
        loss,
        problem.objective,
        constants,
        problem.resolved(),
        problem.stages(),
        problem.sampler(),
    )


def _weighted_task(setup: Setup, matching: Matching, options: dict[str, Any]) -> Task:
    loss = setup.make_loss(residual_norms=scale_sample(matching), source=matching.model.fit.x)
    problem = WeightedDistillation(matching, loss, options["intercept"], options["ridge"])
    return Task(
        problem,
        problem.start(),
        problem.to_map,
        loss,
        problem.reference.objective,
        partial(unproved, "The paper's problem has no weights on the pairs."),
        problem.reference.resolved(),
        # The weights have already set the scale by the right pairs' noise, so annealing has nothing to add.
        Stages(revise=lambda x: False, left=lambda: 0),
        Sampler(len(problem), problem.on_rows),
        probe=problem.reference,
    )

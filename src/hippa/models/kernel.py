"""`model=kernel`."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from hippa.align.landmarks import WhitenedFeatures, choose_features, landmark_count
from hippa.align.weighted import require_radial
from hippa.errors import InputError
from hippa.losses.constants import unproved
from hippa.maps.kernel import BLOCK_ROWS, KernelMap
from hippa.models.base import Model, Setup, Task
from hippa.problems.base import Point, Sampler, Stages
from hippa.problems.distillation import Distillation

# The features of every row are held in memory. These are 2 GB in float32.
MAX_NUMBERS = 500_000_000


class Kernel(Model):
    """The distillation problem on kernel features, under any loss and optimizer."""

    def pose(self, setup: Setup) -> Task:
        setup.problem.require_plain_mean("A kernel map")
        source, target, weights = setup.training_pairs()
        count = landmark_count(source.shape[1])
        if len(source) * (count + source.shape[1]) > MAX_NUMBERS:
            raise InputError(
                f"A job holds its kernel features in memory, and {len(source):,} rows are too many. "
                "Use fewer, or `hippa align --model kernel`, which streams them."
            )
        shuffled = source.cpu().numpy()[np.random.default_rng(0).permutation(len(source))]
        features = WhitenedFeatures(choose_features(shuffled, count))
        lifted = torch.cat(
            [torch.from_numpy(features(rows.cpu().numpy())).to(rows) for rows in source.split(BLOCK_ROWS)]
        )

        loss, options = setup.loss_for(source, target), setup.problem.options
        plain = Distillation(
            lifted, target, loss, options.get("intercept") is not False, options.get("ridge")
        )
        problem = plain if weights is None else _Weighted(plain, weights)

        def to_map(x: Tensor) -> KernelMap:
            return features.to_map(*(part.cpu().numpy() for part in plain.unpack(x)))

        constants = partial(unproved, "The paper's theory covers only an unconstrained affine map.")
        stages = plain.stages() if weights is None else Stages(revise=lambda x: False, left=lambda: 0)
        sampler = Sampler(len(source), problem.on_rows)
        return Task(
            problem,
            plain.start(),
            to_map,
            loss,
            plain.objective,
            constants,
            plain.resolved(),
            stages,
            sampler,
        )


@dataclass(frozen=True)
class _Weighted:
    """A `Distillation` with a weight on each of its rows."""

    plain: Distillation
    weights: Tensor

    def __post_init__(self) -> None:
        require_radial(self.plain.loss)

    def evaluate(self, x: Tensor) -> Point:
        block = self.plain.source, self.plain.target, self.weights
        return self.plain.evaluate_blocks(x, lambda: [block], float(self.weights.sum()))

    def on_rows(self, rows: Tensor) -> "_Weighted":
        return _Weighted(self.plain.on_rows(rows), self.weights[rows])

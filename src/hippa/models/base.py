"""What a model is given, and the task that it poses."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hippa.align.matching import Matching
from hippa.align.weighted import scale_sample
from hippa.data.pairs import Dataset
from hippa.errors import InputError
from hippa.losses import RadialLoss
from hippa.losses.constants import Constants
from hippa.maps import Map
from hippa.numerics import as_tensor
from hippa.problems.affine import AffineProblem
from hippa.problems.base import Problem, Sampler, Stages

# A dtype must resolve this share of the data's variation beside their offset.
RESOLVED_VARIATION = 1e-2


@dataclass(frozen=True)
class ProblemChoice:
    """The chosen option of the group `problem`.

    Attributes
    ----------
    options : dict
        Its keys. None leaves one to the model.
    build : callable
        From such options and the data, as keywords, to the problem.
    takes : collection of str
        The names of its arguments.
    scale_sample : callable
        From residuals to the norms that its loss will see.
    is_plain_mean : bool
        Whether it is the mean of a loss over the rows, and so holds for any map and any weights.
    """

    options: dict[str, Any]
    build: Callable[..., AffineProblem]
    takes: Collection[str]
    scale_sample: Callable[[Tensor], Tensor]
    is_plain_mean: bool

    def require_plain_mean(self, needed_by: str) -> None:
        """Refuse a problem that is written for an affine map on unweighted pairs."""
        if not self.is_plain_mean:
            raise InputError(
                f"{needed_by} needs problem=distillation. The other problems are affine by nature."
            )


@dataclass(frozen=True)
class Setup:
    """All that a job has chosen before its model poses the task.

    Attributes
    ----------
    data : Dataset
    target : ndarray
        The training targets, after corruption.
    matching : Matching, optional
        None takes the pairs as given.
    problem : ProblemChoice
    make_loss : callable
        From `residual_norms` and `source` to the chosen loss, or to None.
    like : Tensor
        Has the dtype and the device to compute in.
    allows_noise : bool
        Whether the solver bears an objective that differs from one pass to the next.
    """

    data: Dataset
    target: np.ndarray
    matching: Matching | None
    problem: ProblemChoice
    make_loss: Callable[..., Any]
    like: Tensor
    allows_noise: bool

    def training_pairs(self) -> tuple[Tensor, Tensor, Tensor | None]:
        """The sources, the targets to fit them to, and their weights if there is a matching."""
        if self.matching is None:
            return self.to_tensor(self.data.train.source), self.to_tensor(self.target), None
        source, target = self.matching.pairs.source.array, self.matching.pairs.target.array
        rows = np.flatnonzero(self.matching.fit_weights)
        weights = torch.from_numpy(self.matching.fit_weights[rows]).to(self.like)
        return self.to_tensor(source[rows]), self.to_tensor(target[self.matching.fit_targets[rows]]), weights

    def loss_for(self, source: Tensor, target: Tensor) -> Any:
        """The chosen loss, scaled by the matching's residuals, or else by those of the targets' mean."""
        if self.matching is None:
            norms = torch.linalg.vector_norm(target - target.mean(0), dim=1)
        else:
            norms = scale_sample(self.matching)
        return self.make_loss(residual_norms=norms, source=source)

    def to_tensor(self, array: np.ndarray) -> Tensor:
        """Refuses data that the dtype would overflow, or whose variation it would round away."""
        values, dtype = as_tensor(array), str(self.like.dtype).removeprefix("torch.")
        array, limits = values.numpy(), torch.finfo(self.like.dtype)
        if not np.abs(array).max() <= np.sqrt(limits.max / array.size):
            raise InputError(f"The data are too large for {dtype}. Rescale them, or set dtype=float64.")
        varying = array[:, np.ptp(array, axis=0) > 0]
        if limits.eps * np.linalg.norm(varying.mean(0)) > RESOLVED_VARIATION * np.linalg.norm(varying.std(0)):
            raise InputError(
                f"The data's offset hides their variation in {dtype}. Centre them, or set dtype=float64."
            )
        return values.to(self.like)


@dataclass(frozen=True)
class Task:
    """What is minimized, from which start, and which map a solution stands for.

    Attributes
    ----------
    problem : Problem
    start : Tensor
    to_map : callable
        From the problem's variable to a `Map`.
    loss : RadialLoss, optional
    objective : callable
        The problem's value for given residuals.
    constants : callable
        What the paper proves of the problem.
    resolved : dict
        The values in force of the problem's keys that were left to the data.
    stages : Stages, optional
        For an annealed loss.
    sampler : Sampler, optional
        For mini-batches.
    probe : Problem, optional
        A problem like it on which a pass is short, for checking the solver.
    """

    problem: Problem
    start: Tensor
    to_map: Callable[[Tensor], Map]
    loss: RadialLoss | None
    objective: Callable[[Tensor], Tensor]
    constants: Callable[[], Constants]
    resolved: dict[str, Any] = field(default_factory=dict)
    stages: Stages | None = None
    sampler: Sampler | None = None
    probe: Problem | None = None


class Model(ABC):
    """A family of maps. A plain `torch.nn.Module` needs no subclass of this."""

    @abstractmethod
    def pose(self, setup: Setup) -> Task:
        """The task of fitting such a map. Raises `InputError` for a choice that it cannot honour."""

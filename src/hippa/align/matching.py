"""What a matcher returns: which source row belongs with which target row, and how surely."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hippa.align.centred import CentredPairs
from hippa.align.mismatch_model import FLAG_THRESHOLD, MismatchModel

NO_PARTNER = -1


@dataclass(frozen=True)
class UnpairedOutcome:
    """How matching without pairs went.

    Attributes
    ----------
    succeeded : bool
        Whether the map can be believed.
    agreement : float
        Between independent searches, from -1 to 1.
    basis : {"partners", "shapes", "known pairs"}
        What the map is fitted to: the partners that were found, the clouds' shapes alone, or the given pairs.
    """

    succeeded: bool
    agreement: float
    basis: str


@dataclass(frozen=True)
class Matching:
    """A matcher's findings. Each array has one entry for each source row.

    Attributes
    ----------
    pairs : CentredPairs
        The two sides.
    model : MismatchModel
        By which the pairs were judged.
    probability : ndarray
        That the pair is mismatched.
    scores : ndarray
        How well the pair agrees. Higher is better.
    suspicion : ndarray
        A ranking for a person to review, which also sees near misses. Higher is worse.
    partner : ndarray
        The target row that probably belongs with a flagged source row, or -1.
    partner_score : ndarray
        How clearly that partner beats its rivals, or NaN.
    fit_targets, fit_weights : ndarray
        A map should pair source row i with target row `fit_targets[i]`, at the weight `fit_weights[i]`.
    warnings : list of str
    unpaired : UnpairedOutcome, optional
        If the rows were not given as pairs.
    """

    pairs: CentredPairs
    model: MismatchModel
    probability: np.ndarray
    scores: np.ndarray
    suspicion: np.ndarray
    partner: np.ndarray
    partner_score: np.ndarray
    fit_targets: np.ndarray
    fit_weights: np.ndarray
    warnings: list[str]
    unpaired: UnpairedOutcome | None = None

    @property
    def flagged(self) -> np.ndarray:
        """Whether each pair is more likely wrong than right."""
        return self.probability > FLAG_THRESHOLD

    @property
    def share(self) -> float:
        """The estimated share of mismatched pairs."""
        return float(self.probability.mean())

    @property
    def is_reliable(self) -> bool:
        """False if the two sides seem unrelated."""
        return self.unpaired.succeeded if self.unpaired else self.model.related is not False

    def weighted_blocks(
        self, rows: np.ndarray | None = None, pairs: CentredPairs | None = None
    ) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Centred sources, the targets to fit them to, and the weights, a block at a time.

        By default the rows are all those with any weight. `pairs` may give the sides another centre.
        """
        pairs = self.pairs if pairs is None else pairs
        for chunk in pairs.chunks(np.flatnonzero(self.fit_weights) if rows is None else rows):
            source, target = pairs.source.take(chunk), pairs.target.take(self.fit_targets[chunk])
            yield source, target, torch.from_numpy(self.fit_weights[chunk]).to(source)

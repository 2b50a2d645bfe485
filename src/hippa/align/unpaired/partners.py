"""Naming the rows that have a counterpart on the other side."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from hippa.align.landmarks import WhitenedFeatures, choose_features
from hippa.align.matching import NO_PARTNER
from hippa.align.ridge_fit import RidgeFit
from hippa.align.rivals import as_directions
from hippa.align.scorer import Scorer
from hippa.align.sharpen import added_landmarks
from hippa.align.unpaired.assignment import Assignment
from hippa.align.unpaired.cloud import BLOCK_ROWS, Cloud
from hippa.align.unpaired.neighbours import nearest
from hippa.align.unpaired.refine import WHITENING

# The map is fitted to the mutual neighbours, and they are found again, so many times.
ROUNDS = 4
# With fewer matches there is nothing to fit.
MIN_MATCHES = 20


@dataclass(frozen=True)
class Partners:
    """Each source row's target row or -1, and how much nearer that is than its best rivals, or NaN."""

    rows: np.ndarray
    scores: np.ndarray


def find_counterparts(
    source: Cloud,
    target: Cloud,
    matrix: Tensor,
    known: np.ndarray,
    generator: torch.Generator,
    on_step: Callable[[float], None],
) -> Partners:
    """Sharpen the map on the rows that are each other's nearest, and then name the sure ones.

    Parameters
    ----------
    matrix : Tensor
        From the source's coordinates to the target's.
    known : ndarray of shape (pairs, 2)
        Rows that are said to belong together. Each is named if it is among the other's nearest.
    """
    scales = target.variances ** (-WHITENING / 2)
    predictions, targets = (
        normalize(source.coordinates @ matrix * scales),
        normalize(target.coordinates * scales),
    )
    features = _features(source)
    for round_ in range(ROUNDS):
        on_step(round_ / (ROUNDS + 1))
        rows, matches = _mutual_neighbours(predictions, targets, torch.from_numpy(source.sample), generator)
        if len(rows) < MIN_MATCHES:
            break
        predictions, targets = _refitted(features, target.coordinates, rows, matches)
    on_step(ROUNDS / (ROUNDS + 1))
    return _named(Assignment(predictions, targets, generator), len(source), known)


def _features(source: Cloud) -> Tensor:
    sample = source.coordinates[source.sample].numpy()
    if not (count := added_landmarks(*sample.shape)):
        return source.coordinates
    lift = WhitenedFeatures(choose_features(sample, count))
    return torch.cat(
        [torch.from_numpy(lift(block.numpy())).float() for block in source.coordinates.split(BLOCK_ROWS)]
    )


def _mutual_neighbours(
    predictions: Tensor, targets: Tensor, rows: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    matches = nearest(predictions[rows], targets, 1, generator).rows[:, 0]
    is_mutual = nearest(targets[matches], predictions, 1, generator).rows[:, 0] == rows
    return rows[is_mutual], matches[is_mutual]


def _refitted(features: Tensor, targets: Tensor, rows: Tensor, matches: Tensor) -> tuple[Tensor, Tensor]:
    """All predictions and targets as directions.

    No match may vouch for itself, so each is left out of its own.
    """
    fit = RidgeFit(
        features[rows].double(), targets[matches].double(), torch.ones(len(rows), dtype=torch.float64)
    )
    scorer = Scorer(fit)
    predictions = torch.cat(
        [as_directions(scorer.predictions(block.double())) for block in features.split(BLOCK_ROWS)]
    )
    predictions[rows] = as_directions(scorer.whitened(fit.y - fit.left_out_residuals))
    directions = [as_directions(scorer.whitened(block - fit.y_mean)) for block in targets.split(BLOCK_ROWS)]
    return predictions, torch.cat(directions)


def _named(assignment: Assignment, sources: int, known: np.ndarray) -> Partners:
    partner, (rows, matches) = torch.full((sources,), NO_PARTNER), assignment.discoveries()
    partner[rows] = matches
    for row, match in known.tolist():
        if partner[row] == NO_PARTNER and assignment.is_candidate(row, match) and match not in partner:
            partner[row] = match
    rows, scores = (partner != NO_PARTNER).nonzero()[:, 0], np.full(sources, np.nan)
    scores[rows.numpy()] = assignment.margins(rows, partner[rows]).numpy()
    return Partners(partner.numpy(), scores)

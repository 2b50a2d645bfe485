"""Judging an alignment with no clean labels."""

from dataclasses import dataclass

import numpy as np
import torch

from hippa.align.agreement import Weighing, agreement
from hippa.align.centred import draw_sample
from hippa.align.ridge_fit import RidgeFit
from hippa.align.weighted import robust_map
from hippa.scores import MAX_GALLERY, r_squared, top1

MIN_PAIRS, MAX_PAIRS = 100, 12_000


@dataclass(frozen=True)
class HeldOut:
    """`scores[method][measure]`, on `rows` pairs of which `trusted` were not flagged."""

    rows: int
    trusted: int
    scores: dict[str, dict[str, float]]


def held_out_quality(weighing: Weighing, orthogonal: bool, rng: np.random.Generator) -> HeldOut | None:
    """Fit both maps anew without a fifth of the distinct pairs, and judge them on that fifth."""
    pairs = weighing.pairs
    rows = draw_sample(pairs.source.array, pairs.target.array, np.ones(len(pairs)), rng).distinct[:MAX_PAIRS]
    if len(rows) < MIN_PAIRS:
        return None
    test, train = np.split(rows, [min(len(rows) // 5, MAX_GALLERY)])
    trusted = torch.from_numpy(~weighing.flagged[test])
    if trusted.sum() < 2 or not weighing.judgement.fit.y.any():
        return None
    weight, bias = robust_map(
        agreement(pairs.source.array[train], pairs.target.array[train], rng), orthogonal
    )
    x, y = (torch.from_numpy(side.array[test].astype(np.float64)) for side in (pairs.source, pairs.target))
    known = pairs.source.take(train), pairs.target.take(train)
    ridge = RidgeFit(*known, known[0].new_ones(len(train)))
    plain = (pairs.source.take(test) - ridge.x_mean) @ ridge.weight.T + ridge.y_mean
    predictions = {
        "hippa": x @ weight.T + bias,
        "ridge": plain.double() + torch.from_numpy(pairs.target.centre),
    }
    scores = {
        method: {
            "top1_all": top1(prediction, y),
            "top1_trusted": top1(prediction[trusted], y[trusted]),
            "r2_trusted": r_squared(prediction[trusted], y[trusted]),
        }
        for method, prediction in predictions.items()
    }
    return HeldOut(len(test), int(trusted.sum()), scores)

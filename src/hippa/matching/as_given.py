"""The matching that takes every pair as it is given."""

import numpy as np
import torch

from hippa.matching.centred import centre, draw_sample
from hippa.matching.mismatch_model import fit_without_judging
from hippa.matching.result import NO_PARTNER, Matching


def as_given(source: np.ndarray, target: np.ndarray) -> Matching:
    """Full trust in each pair. A job with no weighting gives this to its model's direct fit."""
    rows = len(source)
    sample = draw_sample(source, target, np.ones(rows), np.random.default_rng(0))
    pairs = centre(source, target, sample.distinct)
    x, y = pairs.source.take(sample.distinct), pairs.target.take(sample.distinct)
    return Matching(
        pairs=pairs,
        model=fit_without_judging(x, y, torch.from_numpy(sample.weights).to(x)),
        probability=np.zeros(rows),
        scores=np.full(rows, np.nan),
        suspicion=np.zeros(rows),
        partner=np.full(rows, NO_PARTNER),
        partner_score=np.full(rows, np.nan),
        fit_targets=np.arange(rows),
        fit_weights=np.ones(rows),
        warnings=[],
    )

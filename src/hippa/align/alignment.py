"""The one way to align: match the rows, and fit a map to the matching.

`hippa align`, `RobustAligner` and the held-out score all come here.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hippa.align.agreement import agreement
from hippa.align.kernel import fit_kernel
from hippa.align.matching import Matching
from hippa.align.procrustes import weighted_procrustes
from hippa.align.unpaired import match_unpaired
from hippa.align.weighted import WeightedDistillation, scale_sample
from hippa.data.checks import row_hashes
from hippa.errors import InputError, suggestion
from hippa.losses import Huber
from hippa.maps import Map
from hippa.progress import OnProgress, ignore_progress
from hippa.solvers.minimize import minimize

# A map of more pairs than this hardly fits its own better than others.
MAX_HASHED_ROWS = 200_000


def fit_affine(matching: Matching) -> Map:
    """One HiPPA step on the weighted Huber loss. The matching's own map is already near the minimum."""
    problem = WeightedDistillation(matching, Huber.calibrated(scale_sample(matching), quantile=0.5))
    return problem.to_map(minimize(problem, problem.start(), max_steps=1).x)


def fit_orthogonal(matching: Matching) -> Map:
    """A rotation or reflection, and a shift."""
    return matching.pairs.uncentred_map(*weighted_procrustes(matching.weighted_blocks()))


MODELS: dict[str, Callable[[Matching], Map]] = {
    "affine": fit_affine,
    "orthogonal": fit_orthogonal,
    "kernel": fit_kernel,
}


@dataclass(frozen=True)
class Alignment:
    """A fitted map, the name of its model, and the matching that it was fitted to."""

    map: Map
    model: str
    matching: Matching

    def details(self) -> dict[str, np.ndarray]:
        """What an adapter's file keeps beside the map."""
        pairs, rows = self.matching.pairs, np.flatnonzero(self.matching.fit_weights)[:MAX_HASHED_ROWS]
        if self.matching.unpaired and self.matching.unpaired.basis == "shapes":  # It saw no row's own target.
            rows = rows[:0]
        target_rows = self.matching.fit_targets[rows]
        return {
            # By these, `hippa evaluate` knows the documents that the map was fitted on.
            "fitted_hashes": np.r_[
                row_hashes(pairs.source.array, rows), row_hashes(pairs.target.array, target_rows)
            ],
            "mismatch_probability": self.matching.probability,
            "suspicion": self.matching.suspicion,
            "partner": self.matching.partner,
            "partner_score": self.matching.partner_score,
            "reliable": np.array(self.matching.is_reliable),
            "orthogonal": np.array(self.model == "orthogonal"),
        }


def align(
    source: np.ndarray,
    target: np.ndarray,
    model: str = "affine",
    seed: int | None = 0,
    sample_weight: np.ndarray | None = None,
    on_progress: OnProgress = ignore_progress,
) -> Alignment:
    """Fit a map to paired rows, of which some may be wrong.

    Parameters
    ----------
    source, target : ndarray
        Finite, with one row for each pair.
    model : str
        A key of `MODELS`.
    seed : int, optional
        Picks the sample by which large data are judged.
    sample_weight : ndarray, optional
    on_progress : callable
    """
    matching = agreement(
        source, target, matcher_rng(seed), sample_weight=sample_weight, on_progress=on_progress
    )
    on_progress("fitting the map")
    return Alignment(MODELS[model](matching), model, matching)


def align_unpaired(
    source: np.ndarray,
    target: np.ndarray,
    model: str = "affine",
    seed: int | None = 0,
    known: Any = None,
    on_progress: OnProgress = ignore_progress,
) -> Alignment:
    """Like `align`, for rows that are not paired. `known` may list a few (source row, target row)."""
    matching = match_unpaired(source, target, matcher_rng(seed), known, on_progress)
    on_progress("fitting the map")
    return Alignment(MODELS[model](matching), model, matching)


def matcher_rng(seed: int | None) -> np.random.Generator:
    """The stream that a job with this seed gives its matcher, so that a sweep can repeat an alignment."""
    return np.random.default_rng(seed).spawn(3)[2]


def chosen_model(model: str, orthogonal: bool) -> str:
    """The model that the two ways of naming one agree on."""
    if not isinstance(model, str) or model not in MODELS:
        raise InputError(f"There is no model {model!r}. {suggestion(str(model), MODELS)}")
    if orthogonal and model not in ("affine", "orthogonal"):
        raise InputError(f"A {model} map cannot be orthogonal. Choose one of the two.")
    return "orthogonal" if orthogonal else model

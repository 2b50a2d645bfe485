"""Vectors that follow the right map but for a constant, as in a batch that alone was centred."""

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vector_norm

from hippa.matching.centred import CentredPairs, Side
from hippa.matching.faults.kinds import Fault, Group
from hippa.matching.faults.separation import (
    PREDICTABLE,
    correlation,
    main_axes,
    predictability,
    unit_rows,
    valley_above,
)
from hippa.matching.faults.two_maps import FAILING_SHARE, GroupMap

FITTED_ROWS = 1500
INPUT_DIRECTIONS = 48  # Enough to leave the shift as the residuals' main direction.
POWER_STEPS = 5
MAX_VALLEY = 0.1  # A constant leaves next to nothing between the two groups.
CENTRED = 0.3  # A group is centred if its mean is shorter than this share of the other rows'.
# A smaller shift of the targets, in typical residual norms, may be a trait such as their language.
MIN_SHIFT = 1.5


def find_shifted(pairs: CentredPairs, rows: np.ndarray) -> Group | None:
    """A group whose residuals all lie to one side, although nothing in its partners sets it apart."""
    pairs = pairs.in_float32() if pairs.suit_float32 else pairs
    rows = rows[:FITTED_ROWS]
    in_targets = _search("target", pairs.source, pairs.target, rows)
    return in_targets or _search("source", pairs.target, pairs.source, rows)


def _search(output_name: str, inputs: Side, outputs: Side, rows: np.ndarray) -> Group | None:
    whole_inputs, y = inputs.take(rows), outputs.take(rows)
    axes = main_axes(whole_inputs, INPUT_DIRECTIONS)
    x = whole_inputs @ axes
    fit = GroupMap(x, y, np.ones(len(x), bool)).fit
    direction = _main_direction(fit.left_out_residuals)
    extents = (fit.left_out_residuals @ direction).numpy()
    if (cut := valley_above(extents, MAX_VALLEY)) is None:
        return None
    is_member = extents > cut
    if predictability(whole_inputs, is_member) > PREDICTABLE:
        return None
    main = GroupMap(x, y, ~is_member)
    predictions, outputs_as_given = x @ main.fit.weight.T, y + torch.from_numpy(outputs.centre).to(y)
    group, others = (correlation(predictions[part], y[part]) for part in (is_member, ~is_member))
    if group < FAILING_SHARE * others:  # They are junk, and no shift would mend them.
        return None
    group_mean, others_mean = (outputs_as_given[part].mean(0) for part in (is_member, ~is_member))
    shift = float(vector_norm(group_mean - others_mean))
    if vector_norm(group_mean) < CENTRED * vector_norm(others_mean):
        message = f"of the {output_name}s follow another map: they alone were centred or standardized."
    elif output_name == "target" and shift > MIN_SHIFT * np.median(main.norms[~is_member]):
        message = "of the targets follow another map: they are shifted one way. Were they prepared apart?"
    else:
        return None

    def includes(rows: np.ndarray) -> np.ndarray:
        residuals = outputs.take(rows) - fit(inputs.take(rows) @ axes)
        return (residuals @ direction).numpy() > cut

    return Group(Fault.of("second_map", output_name), includes, message)


def _main_direction(residuals: Tensor) -> Tensor:
    """By the power method, on the residuals' directions. It points to the smaller of two groups."""
    directions = unit_rows(residuals)
    direction = directions[int(vector_norm(residuals, dim=1).argsort()[int(0.95 * len(residuals))])]
    for _ in range(POWER_STEPS):
        direction = unit_rows((directions @ direction)[None] @ directions)[0]
    extents = residuals @ direction
    return direction if extents.median() <= extents.mean() else -direction

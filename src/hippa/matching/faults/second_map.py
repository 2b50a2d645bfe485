"""Rows that follow another map than the rest, as in a store that holds two models' vectors.

Clean nonlinear data split into two maps as well. There each map still predicts the other group far above
chance, or the groups are clusters on both sides. Rows from a second model stand apart on that model's side
alone. So each side is tried as the output, and the input must not give the group away.
"""

import numpy as np
from torch import Tensor

from hippa.matching.centred import CentredPairs, Side
from hippa.matching.faults.kinds import Fault, Group
from hippa.matching.faults.separation import PREDICTABLE, main_axes, overlap, predictability
from hippa.matching.faults.two_maps import (
    FAILING_SHARE,
    MIN_EXCESS,
    MIN_SEARCHED_ROWS,
    TwoMaps,
    split_into_two,
)
from hippa.matching.scorer import whitening

FITTED_ROWS = 4000
INPUT_DIRECTIONS = 96  # The input's main directions tell two maps apart as well as all would.
ROWS_PER_DIRECTION = 6  # A small sample gets fewer directions.
WHITENING_FLOOR = 0.05  # Of the mean variance. Below it, directions are not stretched further.
TOUCHING = 0.03  # Two groups touch from this `overlap`.
# What is asked of groups that touch. The linear pieces of one nonlinear map seldom meet both.
TOUCHING_EXCESS = 20.0
TOUCHING_FAILING_SHARE = 0.25
ON_NO_SIDE = "of the pairs follow another map: are their sources or their targets from a second model?"
ON_BOTH_SIDES = (
    "of the pairs are unlike the others on both sides, and need a map of their own. They were taken for a "
    "topic, and kept. If a second model embedded them, leave them out."
)


def find_second_map(pairs: CentredPairs, rows: np.ndarray) -> Group | None:
    """The smaller of two groups with a map each. If it may be a topic, it has no fault."""
    pairs = pairs.in_float32() if pairs.suit_float32 else pairs
    rows = rows[:FITTED_ROWS]
    in_targets = _search("target", pairs.source, pairs.target, rows)
    if in_targets and in_targets.fault is not Fault.NONE:
        return in_targets
    return _search("source", pairs.target, pairs.source, rows) or in_targets


def _search(output_name: str, inputs: Side, outputs: Side, rows: np.ndarray) -> Group | None:
    directions = min(INPUT_DIRECTIONS, len(rows) // ROWS_PER_DIRECTION)
    axes = main_axes(inputs.take(rows[:MIN_SEARCHED_ROWS]), directions)

    def read(rows: np.ndarray) -> tuple[Tensor, Tensor]:
        return inputs.take(rows) @ axes, outputs.take(rows)

    x, y = read(rows)
    maps = split_into_two(x, y)
    if maps is None or not _are_two_models(maps):
        return None
    members = maps.second.is_member
    shows_in_output = predictability(y, members) > PREDICTABLE
    is_touching = overlap(y, members) > TOUCHING
    if is_touching and _may_be_pieces(maps, may_fold=output_name == "source" and shows_in_output):
        return None
    if predictability(inputs.take(rows), members) > PREDICTABLE:
        if is_touching:
            return None
        fault, message = Fault.NONE, ON_BOTH_SIDES
    elif shows_in_output:
        fault = Fault.of("second_map", output_name)
        message = f"of the {output_name}s follow another map: are they from a second model?"
    else:
        fault, message = Fault.SECOND_MAP, ON_NO_SIDE
    return Group(fault, lambda rows: maps.in_second(*read(rows)), message)


def _are_two_models(maps: TwoMaps) -> bool:
    """Whether each map is more than chance, and they differ in more than a few large directions."""
    if min(maps.second.excess, maps.main.excess) < MIN_EXCESS:
        return False
    outputs = maps.second.fit.y[maps.second.is_member]
    spread = outputs.double().T @ outputs.double() / len(outputs)
    white = whitening(spread, floor=WHITENING_FLOOR * float(spread.diagonal().mean())).to(outputs)
    return maps.correlations_in(white).are_distinct(FAILING_SHARE)


def _may_be_pieces(maps: TwoMaps, may_fold: bool) -> bool:
    """Whether two groups that touch may be pieces of one clean, nonlinear map."""
    own, cross = maps.correlations
    # An even function folds two halves of the sources onto the same targets, so their maps are opposite.
    if may_fold and cross < -FAILING_SHARE * own:
        return True
    return maps.second.excess < TOUCHING_EXCESS or not maps.correlations.are_distinct(TOUCHING_FAILING_SHARE)

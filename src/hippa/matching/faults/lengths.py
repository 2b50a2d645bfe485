"""Vectors that point the right way and have the wrong length, as in a batch that was not normalized.

A row's length varies by nature too. So it is compared with the length that one would expect from the two
vectors' directions, which rescaling leaves alone, and from the length of its partner.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vector_norm

from hippa.matching.centred import CentredPairs, Side
from hippa.matching.faults.groups import two_digits
from hippa.matching.faults.kinds import Fault, Group
from hippa.matching.faults.separation import PREDICTABLE, main_axes, predictability, valley_above
from hippa.matching.mismatch_model import bounded_influence
from hippa.matching.ridge_fit import RidgeFit

SIDES = ("source", "target")
FITTED_ROWS = 2000
DIRECTIONS = 64  # Of each side. They predict a length nearly as well as all would, at far less cost.
# Lengths count as 1 within this, which allows for half precision and for 8-bit quantization.
UNIT_TOLERANCE = 0.007
NOT_UNIT = 0.05  # In a side of unit vectors, the logarithm of a length that is wrong.
CLIPPED_SHARE = 0.05  # Of the lengths below 1: if more are just below it, they are natural.
MAX_VALLEY = 1 / 3  # A factor makes a deep one.
CLEAR_GAIN = 0.95  # One reading of a group is clearly better if its residuals are below this share.
# Normalizing mends a group if its median error is then below this quantile of the other rows' errors.
USUAL_QUANTILE = 0.8
ONE_FACTOR = 1.2  # Factors within this of each other count as one. So one within this of 1 is no rescaling.


@dataclass(frozen=True)
class _Rows:
    """Pairs as each side's directions, and the logarithms of the two lengths."""

    directions: tuple[Tensor, Tensor]
    log_lengths: Tensor

    @classmethod
    def read(cls, pairs: CentredPairs, rows: np.ndarray) -> "_Rows":
        source, target = _polar(pairs.source, rows), _polar(pairs.target, rows)
        return cls((source[0], target[0]), torch.stack([source[1], target[1]], dim=1))

    def vectors(self, log_lengths: Tensor) -> tuple[Tensor, Tensor]:
        source, target = self.directions
        lengths = log_lengths.exp()
        return source * lengths[:, :1], target * lengths[:, 1:]


Test = Callable[[_Rows], np.ndarray]


class _Candidate(NamedTuple):
    """A way to single out rows by the length of one side."""

    side: int
    test: Test
    is_unit: bool  # Whether the other rows have length 1.


def find_rescaled(pairs: CentredPairs, rows: np.ndarray) -> Group | None:
    """A group whose lengths stand apart, and that the other rows' map does not fit as it is."""
    sample = _Rows.read(pairs, rows[:FITTED_ROWS])
    for candidate in _candidates(sample):
        if found := _diagnosis(sample, candidate):
            fault, message = found
            return Group(fault, partial(_includes, pairs, candidate.test), message)
    return None


def _includes(pairs: CentredPairs, test: Test, rows: np.ndarray) -> np.ndarray:
    return test(_Rows.read(pairs, rows))


def _polar(side: Side, rows: np.ndarray) -> tuple[Tensor, Tensor]:
    vectors = side.take(rows).double() + torch.from_numpy(side.centre)
    lengths = vector_norm(vectors, dim=1).clamp_min(1e-12 * side.typical_norm)
    return vectors / lengths[:, None], lengths.log()


def _candidates(sample: _Rows) -> Iterator[_Candidate]:
    is_unit = (sample.log_lengths.abs() < UNIT_TOLERANCE).double().mean(0) > 0.5
    for side in is_unit.nonzero()[:, 0].tolist():
        if not _is_clipped(sample.log_lengths[:, side]):
            yield _Candidate(side, partial(_is_not_unit, side), is_unit=True)
    if is_unit.all():
        return
    expected = _LengthModel(sample)
    surprises = expected.left_out_surprises
    for side in (~is_unit).nonzero()[:, 0].tolist():
        own, other = surprises[:, side], surprises[:, 1 - side]
        slope = float(own @ other / (other @ other).clamp_min(1e-12))
        # Against the partner's length the gap is clearest, unless both sides were rescaled.
        for partner_share in (slope, 0.0):
            for sign in (1, -1):
                mix = sign * torch.tensor([1, -partner_share], dtype=torch.float64).roll(side)
                if (cut := valley_above((surprises @ mix).numpy(), MAX_VALLEY)) is not None:
                    yield _Candidate(side, partial(_is_beyond, expected, mix, cut), is_unit=False)


class _LengthModel:
    """The logarithms of both lengths, as a linear function of the two sides' main directions."""

    def __init__(self, sample: _Rows, is_trusted: np.ndarray | None = None) -> None:
        self._axes = [main_axes(directions, DIRECTIONS) for directions in sample.directions]
        weights = np.ones(len(sample.log_lengths)) if is_trusted is None else is_trusted
        self._fit = RidgeFit(self._features(sample), sample.log_lengths, torch.from_numpy(weights).double())
        self.left_out_surprises = self._fit.left_out_residuals

    def surprises(self, rows: _Rows) -> Tensor:
        return rows.log_lengths - self._fit(self._features(rows))

    def _features(self, rows: _Rows) -> Tensor:
        return torch.cat([side @ axes for side, axes in zip(rows.directions, self._axes, strict=True)], dim=1)


def _is_clipped(log_lengths: Tensor) -> bool:
    """Whether the lengths were only held to at most 1. The shorter ones then reach right up to it."""
    is_shorter = log_lengths < -UNIT_TOLERANCE
    if (log_lengths > NOT_UNIT).any() or not is_shorter.any():
        return False
    return float((log_lengths[is_shorter] > -NOT_UNIT).double().mean()) > CLIPPED_SHARE


def _is_not_unit(side: int, rows: _Rows) -> np.ndarray:
    return (rows.log_lengths[:, side].abs() > NOT_UNIT).numpy()


def _is_beyond(expected: _LengthModel, mix: Tensor, cut: float, rows: _Rows) -> np.ndarray:
    return (expected.surprises(rows) @ mix > cut).numpy()


def _diagnosis(sample: _Rows, candidate: _Candidate) -> tuple[Fault, str] | None:
    """What is wrong with the candidate's rows, or None if their lengths are natural."""
    side, is_unit, is_member = candidate.side, candidate.is_unit, candidate.test(sample)
    if not is_member.any():
        return None
    if not is_unit and predictability(sample.directions[1 - side], is_member) > PREDICTABLE:
        return None
    surprises = _LengthModel(sample, ~is_member).surprises(sample)
    factors = np.quantile(surprises[is_member, side].exp().numpy(), [0.1, 0.5, 0.9])
    if not is_unit and factors[0] < ONE_FACTOR and factors[-1] > 1 / ONE_FACTOR:
        return None
    given_error, mended_error, usual_error = _errors(sample, surprises, is_member)
    # Among unit vectors, another length is a fault unless the map bears it out. Elsewhere it must be shown.
    if mended_error >= given_error * (1 / CLEAR_GAIN if is_unit else CLEAR_GAIN):
        return None
    name = SIDES[side]
    if mended_error <= usual_error:
        remedy = "scale them to length 1, like the others" if is_unit else "scale them as the others were"
        finding = f"of the {name}s are {_in_words(*factors)} as long as they should be."
        if abs(float(surprises[is_member, 1 - side].median())) > math.log(ONE_FACTOR):
            finding += f" Their {SIDES[1 - side]}s have wrong lengths too."
        return Fault.of("rescaled", name), f"{finding} They only need normalizing: {remedy}."
    if is_unit and given_error > usual_error:
        finding = f"of the {name}s lack the others' length of 1, and normalizing would not mend them."
        return Fault.MISMATCH, finding
    return None


def _errors(sample: _Rows, surprises: Tensor, is_member: np.ndarray) -> tuple[float, float, float]:
    """Under the other rows' map: the members' error as given and at the expected lengths, and a usual one."""
    given, mended = sample.vectors(sample.log_lengths), sample.vectors(sample.log_lengths - surprises)
    sources, targets = (vectors[~is_member] for vectors in given)
    fit = RidgeFit(sources, targets, bounded_influence(sources - sources.mean(0)))
    given_errors, mended_errors = _relative_errors(fit, *given), _relative_errors(fit, *mended)
    # The fit saw the other rows, so their errors are raised to those of rows that it did not see.
    usual_errors = mended_errors[~is_member] / fit.one_minus_leverage.numpy()
    return (
        float(np.median(given_errors[is_member])),
        float(np.median(mended_errors[is_member])),
        float(np.quantile(usual_errors, USUAL_QUANTILE)),
    )


def _relative_errors(fit: RidgeFit, sources: Tensor, targets: Tensor) -> np.ndarray:
    return (vector_norm(fit(sources) - targets, dim=1) / vector_norm(targets, dim=1)).numpy()


def _in_words(low: float, middle: float, high: float) -> str:
    if high < ONE_FACTOR * low:
        return f"about {two_digits(middle)} times"
    return f"{two_digits(low)} to {two_digits(high)} times"

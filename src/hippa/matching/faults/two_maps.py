"""Splitting pairs between two affine maps.

One map settles between the two, and then both groups agree better than shuffled pairs do. Concentration steps
break the tie: fit, keep the best half, and repeat. The rows on which that map fails get a map of their own,
and each row then goes to the map that clearly fits it better.

References
----------
Rousseeuw and Van Driessen (2006). Computing LTS regression for large data sets.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vecdot, vector_norm

from hippa.matching.faults.kinds import MIN_GROUP
from hippa.matching.faults.separation import correlation, cosines, unit_rows
from hippa.matching.mismatch_model import LARGE_RESIDUAL, bounded_influence
from hippa.matching.ridge_fit import RidgeFit

# The main map is first found on as many rows as this many multiplications allow, but on no fewer than these.
SEARCH_WORK = 2.5e7
MIN_SEARCHED_ROWS = 1500
CONCENTRATION_STEPS = 4
STABLE_SHARE = 0.1  # The steps end early once at most this share of the best half is new.
# The second map starts from the rows that agree with the first by less than this share of what is usual.
SEED_AGREEMENT = 0.25
MAX_SORTING_STEPS = 6
SETTLED_SHARE = 0.03  # The sorting ends once at most this share of the smaller group changes.
# A row belongs to a map if it prefers it by this share of what the map's rows usually do.
CLEAR_PREFERENCE = 0.3
# The main map fails on a group if it correlates by less than this share of what the group's own map does.
FAILING_SHARE = 0.5
ROUGHLY_FAILING_SHARE = 0.9  # The same before the first sorting.
# Or if that map leaves this many times less unexplained, as with two similar maps and little noise.
FAR_BETTER = 16.0
MIN_EXCESS = 4.0  # A map must fit this many times as many pairs as it does once they are shuffled.
PROMISING = 0.12  # One that does not gets a second try if it correlates with its rows by this much.
# It then keeps the rows that agree with it by this share of that quantile of its members.
AGREEING_SHARE = 0.5
BEST_QUANTILE = 0.9
ROUNDING = 1e-5  # A correlation in float32 is not known more finely.
SHIFTS = (1, 2, 3)  # The rows are in no meaningful order, so a shift shuffles them.


class Correlations(NamedTuple):
    """Of a group's outputs with the predictions of its own map, and with those of the main one."""

    own: float
    cross: float

    def are_distinct(self, failing_share: float) -> bool:
        """Whether the main map fails on the group, and not only by a factor."""
        is_far_better = 1 - self.cross > FAR_BETTER * max(1 - self.own, ROUNDING)
        return self.cross < failing_share * self.own or is_far_better


class GroupMap:
    """The map of some of the rows. All rows are judged by it, each as if it had been left out."""

    def __init__(self, x: Tensor, y: Tensor, is_member: np.ndarray) -> None:
        self.is_member = is_member
        rows = torch.from_numpy(is_member)
        influence = bounded_influence(x[rows]) * bounded_influence(y[rows])
        self.fit = RidgeFit(x, y, x.new_zeros(len(x)).masked_scatter_(rows, influence / influence.max()))
        self.norms = vector_norm(self.fit.left_out_residuals, dim=1).numpy()

    @cached_property
    def _predictions(self) -> Tensor:
        fit = self.fit  # In its `left_out_predictions`, a huge output rounds its prediction away.
        return (fit.x @ fit.weight.T).addcmul_((fit.one_minus_leverage - 1)[:, None], fit.left_out_residuals)

    def norms_of(self, x: Tensor, y: Tensor) -> np.ndarray:
        """The residual norms of other rows."""
        return vector_norm(self.fit(x) - y, dim=1).numpy()

    def correlation(self, rows: np.ndarray, view: Tensor | None = None) -> float:
        """Between these rows' outputs and its predictions. `view` takes both to other coordinates."""
        predictions, outputs = self._predictions[rows], self.fit.y[rows]
        if view is not None:
            predictions, outputs = predictions @ view, outputs @ view
        return correlation(predictions, outputs)

    def agreeing(self) -> np.ndarray:
        """Whether each row agrees with the map about as its best members do, as no mismatch does."""
        agreement = cosines(self._predictions, self.fit.y)
        return agreement > AGREEING_SHARE * np.quantile(agreement[self.is_member], BEST_QUANTILE)

    def fails_on(self, x: Tensor, y: Tensor) -> np.ndarray:
        """Whether each of these pairs is far from the map."""
        usual = np.median(cosines(self._predictions, self.fit.y)[self.is_member])
        agreement = cosines((x - self.fit.x_mean) @ self.fit.weight.T, y - self.fit.y_mean)
        is_far = self.norms_of(x, y) > LARGE_RESIDUAL * np.median(self.norms[self.is_member])
        return (agreement < SEED_AGREEMENT * usual) | is_far

    @cached_property
    def excess(self) -> float:
        """How many times as many pairs it fits well as it would if they were shuffled.

        Among many mismatches some follow any map by chance, such as one from each class to another class.
        """
        predictions, targets = unit_rows(self._predictions), unit_rows(self.fit.y)
        agreement = vecdot(predictions, targets)
        usual = agreement[self.is_member].median()
        shuffled = torch.cat([vecdot(predictions.roll(shift, 0), targets) for shift in SHIFTS])
        return len(SHIFTS) * int((agreement >= usual).sum()) / (int((shuffled >= usual).sum()) + 1)


@dataclass(frozen=True)
class TwoMaps:
    """The map of the larger group, and that of the smaller one."""

    main: GroupMap
    second: GroupMap

    @cached_property
    def preference(self) -> np.ndarray:
        """For each row: above 0 if the second map is the nearer. That of a mismatch is near 0."""
        return _log_ratio(self.main.norms, self.second.norms)

    def threshold(self, group: GroupMap) -> float:
        """The preference beyond which a row belongs to this one of the two maps."""
        return CLEAR_PREFERENCE * float(np.median(self.preference[group.is_member]))

    def in_second(self, x: Tensor, y: Tensor) -> np.ndarray:
        """Whether each of these pairs belongs to the second map."""
        preference = _log_ratio(self.main.norms_of(x, y), self.second.norms_of(x, y))
        return preference > self.threshold(self.second)

    @cached_property
    def correlations(self) -> Correlations:
        """Those of the second group with the two maps."""
        return self.correlations_in(None)

    def correlations_in(self, view: Tensor | None) -> Correlations:
        """The same in other coordinates of the outputs."""
        rows = self.second.is_member
        return Correlations(self.second.correlation(rows, view), self.main.correlation(rows, view))


def split_into_two(x: Tensor, y: Tensor) -> TwoMaps | None:
    """A map for most of the rows, and one for a group on which that fails. None if one map would do."""
    searched = max(int(SEARCH_WORK / x.shape[1] / y.shape[1]), MIN_SEARCHED_ROWS)
    failures = _concentrated(x[:searched], y[:searched]).fails_on(x, y)
    maps = _sorted_into_two(x, y, in_main=~failures, in_second=failures)
    if maps is None or maps.second.excess >= MIN_EXCESS or maps.correlations.own < PROMISING:
        return maps
    # Mismatches outnumber the second group, and have stayed in it. So it begins again from its best rows.
    in_second = maps.second.is_member & maps.second.agreeing()
    return _sorted_into_two(x, y, in_main=maps.main.is_member, in_second=in_second, is_strict=True)


def _concentrated(x: Tensor, y: Tensor) -> GroupMap:
    """The map of the half of the rows that one map fits best."""
    best = GroupMap(x, y, np.ones(len(x), bool))
    for _ in range(CONCENTRATION_STEPS):
        in_half = best.norms <= np.median(best.norms)
        if not best.is_member.all() and np.mean(~best.is_member[in_half]) <= STABLE_SHARE:
            break
        best = GroupMap(x, y, in_half)
    return best


def _sorted_into_two(
    x: Tensor, y: Tensor, *, in_main: np.ndarray, in_second: np.ndarray, is_strict: bool = False
) -> TwoMaps | None:
    """Fit each group, and sort the rows anew, until that settles. If strict, nearness alone admits no row."""
    for step in range(MAX_SORTING_STEPS):
        in_second, in_main = sorted((in_second, in_main), key=np.count_nonzero)
        if in_second.sum() < MIN_GROUP:
            return None
        maps = TwoMaps(GroupMap(x, y, in_main), GroupMap(x, y, in_second))
        is_rough = step == 0  # The first group still has rows that the main map merely fits badly.
        if not maps.correlations.are_distinct(ROUGHLY_FAILING_SHARE if is_rough else FAILING_SHARE):
            return None
        in_main = maps.preference < min(maps.threshold(maps.main), 0)
        in_second = maps.preference > max(maps.threshold(maps.second), 0)
        if is_strict:
            in_second &= maps.second.agreeing()
        moved = np.count_nonzero(in_second != maps.second.is_member)
        if not is_rough and moved <= SETTLED_SHARE * in_second.sum():
            break
    return maps if maps.threshold(maps.second) > 0 else None


def _log_ratio(numerators: np.ndarray, denominators: np.ndarray) -> np.ndarray:
    tiny = np.finfo(numerators.dtype).tiny
    return np.log(np.maximum(numerators, tiny)) - np.log(np.maximum(denominators, tiny))

"""The search for a rotation between two clouds, in their leading directions.

The right rotation brings the clouds closest, but countless wrong ones are local optima. So a population of
rotations climbs on the clouds' cluster centres, and the best are varied and climb again. Such a search always
returns something. It is believed only if independent searches end at the same rotation.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from hippa.matching.neighbours import cosine_distances, exactly_nearest, k_means
from hippa.utils.numerics import nearest_orthogonal

# With fewer directions unrelated clouds fit each other too well, and with more the search is slow.
DIRECTIONS = 24
CENTRES = 160  # k-means centres per cloud.
CENTRE_SETS = 6  # Independent clusterings, so that a search cannot fit the accidents of one.
MIN_CLUSTER_ROWS = 4  # A smaller cluster's centre is mostly noise.
# The evolutionary search. These sizes found the true rotation of real embeddings in a few seconds.
POPULATION = 32
SURVIVORS = 8
GENERATIONS = 24
CLIMBING_STEPS = 10
# A centre is drawn to those of the other cloud with the weight exp(SHARPNESS * cosine).
SHARPNESS = 15.0
# Two rotations that move the centres alike up to this cosine are one, and only the better survives.
SAME_ROTATION = 0.9
FIRST_CLUSTERS = (8, 25)  # The range of cluster counts for a first rotation. Few can be matched reliably.
ASSIGNMENT_STARTS = 32  # Local searches for that match, of which the best is kept.
KEPT_SHARES = (0.02, 0.17)  # The range of the share of centres on which a variation follows its parent.
NOISE = 0.02  # Added to each entry of a variation, so that no two are the same.
# This many known pairs would count as much as the clouds do.
KNOWN_PAIRS_WORTH = 200
MAX_SEARCHES = 8  # It bounds the time of a failure.
SUPPORTERS = 2  # The best search is believed once this many others agree with it.
# On real embeddings, searches that had found the truth agreed at over 0.8, and unrelated ones seldom at 0.6.
AGREEING = 0.7
# In fewer directions, searches find the same best rotation even between unrelated clouds.
MIN_DIRECTIONS = 12
# The clouds must also come to lie on each other. Real embeddings were up to 1.4 times as far from the other
# cloud's rows as from their own, and unrelated ones on which searches agreed were over 1.8 times as far.
MAX_SEPARATION = 1.6
SEPARATION_RANK = 5  # That distance is to the neighbour of this rank, so that a row's partner does not count.
SEPARATION_ROWS = 3000  # Rows of each cloud for it. The cost is quadratic in them.


class PointPairs(NamedTuple):
    """Unit rows of the source's and of the target's cloud."""

    source: Tensor
    target: Tensor


@dataclass(frozen=True)
class CoarseRotation:
    """The best search's rotation, and the evidence for it."""

    rotation: Tensor
    agreement: float  # How well the last of its supporters agrees with it, from -1 to 1.
    separation: float  # A row's typical distance to the other cloud over that to its own. At 1 they coincide.

    @property
    def objection(self) -> str | None:
        """Why it cannot be believed, or None if it can."""
        if len(self.rotation) < MIN_DIRECTIONS:
            return (
                f"a side varies in only {len(self.rotation)} directions, which is too few to judge by shape"
            )
        if not self.agreement >= AGREEING:
            return f"independent searches agree at {self.agreement:.2f}, where {AGREEING} is needed"
        if not self.separation <= MAX_SEPARATION:
            return "even the best rotation leaves the two sets apart"
        return None


def find_rotation(
    clouds: PointPairs, known: PointPairs, generator: torch.Generator, on_search: Callable[[int], None]
) -> CoarseRotation:
    """Search until the best result has its supporters, or the searches run out.

    Parameters
    ----------
    clouds : PointPairs
        The two samples, whose rows are not paired.
    known : PointPairs
        Rows that probably belong together. There may be none.
    generator : torch.Generator
    on_search : callable
        Is told the number of each search, from 0.
    """
    judge, rotations = _Landscape(clouds, known, generator), []
    for number in range(MAX_SEARCHES):
        on_search(number)
        # Searches that shared all their known pairs would agree for that reason alone.
        fold = slice(number % (SUPPORTERS + 1), None, SUPPORTERS + 1)
        landscape = _Landscape(clouds, PointPairs(known.source[fold], known.target[fold]), generator)
        rotations.append(_evolve(landscape, _first_rotations(clouds, landscape.known, generator), generator))
        if len(rotations) > SUPPORTERS:
            found = _best_of(torch.stack(rotations), judge, clouds)
            if found.objection is None:
                break
    return found


class _Landscape:
    """How near a rotation brings the two clouds, and the way uphill. It works on many rotations at once."""

    def __init__(self, clouds: PointPairs, known: PointPairs, generator: torch.Generator) -> None:
        count = min(CENTRES, *(len(cloud) // MIN_CLUSTER_ROWS for cloud in clouds))
        self.centre_sets = [
            PointPairs(*(k_means(cloud, count, generator) for cloud in clouds)) for _ in range(CENTRE_SETS)
        ]
        self.known = known

    def height(self, rotations: Tensor) -> Tensor:
        """Each centre's soft maximum of its cosines with the other cloud's, and the known pairs' cosines."""
        heights = rotations.new_zeros(len(rotations))
        for centres in self.centre_sets:
            weights = _attraction(centres, rotations)
            soft_maxima = weights.sum(2).log().mean(1) + weights.sum(1).log().mean(1)
            heights += soft_maxima / (2 * SHARPNESS * CENTRE_SETS)
        known_cosines = (rotations * (self.known.source.T @ self.known.target)).sum((1, 2))
        return heights + known_cosines / KNOWN_PAIRS_WORTH

    def climb(self, rotations: Tensor, centres: PointPairs) -> Tensor:
        """Draw each centre to its soft neighbours, fit the rotation to that, and repeat."""
        known = self.known.source.T @ self.known.target * (2 * len(centres.source) / KNOWN_PAIRS_WORTH)
        for _ in range(CLIMBING_STEPS):
            weights = _attraction(centres, rotations)
            forward = centres.source.T @ (weights @ centres.target / weights.sum(2, keepdim=True))
            backward = (centres.source.T @ weights / weights.sum(1, keepdim=True)) @ centres.target
            rotations = nearest_orthogonal(forward + backward + known)
        return rotations


def _attraction(centres: PointPairs, rotations: Tensor) -> Tensor:
    return (centres.source @ rotations @ centres.target.T).sub_(1).mul_(SHARPNESS).exp_()


def _evolve(landscape: _Landscape, rotations: Tensor, generator: torch.Generator) -> Tensor:
    for generation in range(GENERATIONS):
        centres = landscape.centre_sets[generation % CENTRE_SETS]
        rotations = landscape.climb(rotations, centres)
        survivors = _distinct(rotations[landscape.height(rotations).argsort(descending=True)], centres.source)
        rotations = torch.cat([survivors, _variations(survivors, centres.source, generator)])
    return survivors[0]


def _distinct(ranked: Tensor, centres: Tensor) -> Tensor:
    moved = (centres @ ranked).flatten(1)
    likeness, kept = moved @ moved.T / len(centres), [0]
    for place in range(1, len(ranked)):
        if len(kept) < SURVIVORS and likeness[place, kept].max() < SAME_ROTATION:
            kept.append(place)
    return ranked[kept]


def _variations(survivors: Tensor, centres: Tensor, generator: torch.Generator) -> Tensor:
    """A third each: two nearby clusters swapped, a part kept and the rest new, two parents blended."""
    count = (POPULATION - len(survivors)) // 3

    def uniform(*shape: int) -> Tensor:
        return torch.rand(shape, generator=generator, dtype=centres.dtype)

    def parents() -> Tensor:
        return survivors[(uniform(count).square() * len(survivors)).long()]  # The square favours the best.

    some = centres[(uniform(count) * len(centres)).long()]
    nearby = (some @ centres.T).topk(len(centres) // 3).indices[:, 1:]
    others = centres[nearby[torch.arange(count), (uniform(count) * nearby.shape[1]).long()]]
    mirrors, swapped = normalize(some - others), parents()
    swapped = swapped - 2 * mirrors[:, :, None] * (mirrors[:, None, :] @ swapped)

    low, high = KEPT_SHARES
    is_kept = uniform(count, 1, len(centres)) < low + (high - low) * uniform(count, 1, 1)
    partial = normalize((centres.T * is_kept) @ centres @ parents(), dim=(1, 2))  # type: ignore[arg-type]
    varied = torch.cat([swapped, 2 * partial, (parents() + parents()) / 2])
    noise = torch.randn(varied.shape, generator=generator, dtype=varied.dtype)
    return nearest_orthogonal(varied + NOISE * noise)


def _first_rotations(clouds: PointPairs, known: PointPairs, generator: torch.Generator) -> Tensor:
    """Cluster each cloud, and match the clusters by their angles to each other, as mini-vec2vec does."""
    products = [known.source.T @ known.target] if len(known.source) else []
    while len(products) < POPULATION:
        count = int(torch.randint(*FIRST_CLUSTERS, (), generator=generator))
        source, target = (k_means(cloud, count, generator) for cloud in clouds)
        products.append(
            source.T @ target[quadratic_assignment(source @ source.T, target @ target.T, generator)]
        )
    return nearest_orthogonal(torch.stack(products))


def quadratic_assignment(first: Tensor, second: Tensor, generator: torch.Generator) -> Tensor:
    """An order of the second matrix's rows and columns that makes it most like the first.

    Both are symmetric, with ones on the diagonal. Many random orders take their best swap until none helps.
    SciPy's does the same for one order at a time, which is too slow here.
    """
    size, starts = len(first), torch.arange(ASSIGNMENT_STARTS)
    orders = torch.rand(ASSIGNMENT_STARTS, size, generator=generator, dtype=first.dtype).argsort(1)
    while True:
        ordered = second[orders[:, :, None], orders[:, None, :]]
        products = first @ ordered
        unswapped = products.diagonal(dim1=1, dim2=2)
        gains = products + products.mT - unswapped[:, :, None] - unswapped[:, None, :]
        gains += 2 * (1 - first) * (1 - ordered)
        best_gains, swaps = gains.flatten(1).max(1)
        improves = best_gains > size**2 * torch.finfo(first.dtype).eps
        if not improves.any():
            return orders[unswapped.sum(1).argmax()]
        rows, left, right = starts[improves], swaps[improves] // size, swaps[improves] % size
        orders[rows, left], orders[rows, right] = orders[rows, right], orders[rows, left]


def _best_of(rotations: Tensor, judge: _Landscape, clouds: PointPairs) -> CoarseRotation:
    best = int(judge.height(rotations).argmax())
    # Whitened, since any search gets the few largest directions right, even between unrelated clouds.
    moved = normalize(clouds.source @ rotations / clouds.target.std(0), dim=2)
    agreements = (moved * moved[best]).sum(2).mean(1).sort(descending=True).values
    separation = _separation(clouds.source @ rotations[best], clouds.target)
    return CoarseRotation(rotations[best], float(agreements[SUPPORTERS]), separation)  # The first is its own.


def _separation(source: Tensor, target: Tensor) -> float:
    rows = min(len(source), len(target), SEPARATION_ROWS)
    source, target = source[:rows], target[:rows]

    def distance(queries: Tensor, gallery: Tensor) -> float:
        rank = SEPARATION_RANK + 1 if queries is gallery else SEPARATION_RANK  # A row is its own nearest.
        cosines = exactly_nearest(queries, gallery, rank).cosines[:, -1]
        return float(cosine_distances(cosines).median())

    across = distance(source, target) * distance(target, source)
    return (across / (distance(source, source) * distance(target, target))) ** 0.5

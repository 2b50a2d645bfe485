"""Whether the rows of two files are the same items, as the adapter sees them."""

import numpy as np

from hippa.maps import Map
from hippa.utils.scores import unit_rows

MAX_ROWS = 2000
MIN_ROWS = 20  # Fewer show no share.
SHUFFLES = 5
# Half of the wrong pairs agree less than the median shuffled pair does, and hardly any right one.
MIN_SHARE = 0.03  # Of wrong pairs. Fewer are hard to tell from chance.
MIN_COUNT = 3
# Under a weak map some right pairs agree as little. Then as many stand out at the other end.
OTHER_TAIL = 3.0
SURE_SHARE = 0.2  # Beyond this the wrong pairs move the median, and the other tail says nothing.


def spread_rows(rows: int) -> np.ndarray:
    """As many as `wrong_share` needs, from all over a file."""
    return np.arange(0, rows, -(-rows // MAX_ROWS))


def wrong_share(adapter: Map, source: np.ndarray, target: np.ndarray) -> float:
    """Roughly the share of these pairs that are not one item by two models. It is 0 unless that is clear."""
    zero_share = float(np.mean(source.any(1) != target.any(1)))
    return max(_unrelated_share(adapter, source, target), zero_share if zero_share >= MIN_SHARE else 0.0)


def _unrelated_share(adapter: Map, source: np.ndarray, target: np.ndarray) -> float:
    if len(source) < MIN_ROWS:
        return 0.0
    mapped, target = adapter(source, normalize=False), target.astype(np.float64)
    mapped, target = (unit_rows(side - side.mean(0)) for side in (unit_rows(mapped), unit_rows(target)))
    rng = np.random.default_rng(0)
    chance = np.median([_agreement(mapped, rng.permutation(target)) for _ in range(SHUFFLES)])
    agreement = _agreement(mapped, target)
    below = int(np.count_nonzero(agreement < chance))
    above = np.count_nonzero(agreement > 2 * np.median(agreement) - chance)
    share = min(2 * below / len(source), 1.0)
    stands_out = share >= MIN_SHARE and below >= MIN_COUNT + OTHER_TAIL * above
    return share if stands_out or (share >= SURE_SHARE and below >= MIN_COUNT) else 0.0


def _agreement(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Fisher's transform of the rows' cosines, which spreads them evenly about their median."""
    return np.arctanh(np.einsum("ij,ij->i", first, second).clip(-0.999, 0.999))

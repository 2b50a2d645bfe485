"""Paired rows, and their split into training and held-out rows."""

from dataclasses import dataclass

import numpy as np

from hippa.errors import InputError, within


@dataclass(frozen=True)
class Pairs:
    source: np.ndarray
    target: np.ndarray
    labels: np.ndarray | None = None

    def __post_init__(self) -> None:
        if len(self.source) != len(self.target):
            raise InputError(
                f"The source has {len(self.source)} rows and the target has {len(self.target)}. "
                "Give one row per pair on each side; a file may be transposed or cut short."
            )

    def take(self, rows: np.ndarray) -> "Pairs":
        return Pairs(self.source[rows], self.target[rows], None if self.labels is None else self.labels[rows])


@dataclass(frozen=True)
class Head:
    """The linear classifier that the target's network puts on top of it."""

    weight: np.ndarray
    bias: np.ndarray


@dataclass(frozen=True)
class Dataset:
    """Training pairs and a first map, with the true map or held-out pairs to judge a fit by."""

    train: Pairs
    start: np.ndarray
    truth: np.ndarray | None = None
    test: Pairs | None = None
    true_bias: np.ndarray | None = None
    head: Head | None = None
    # Of a user's files, which may change under the same name.
    digest: str = ""


def hold_out(pairs: Pairs, share: float, rng: np.random.Generator) -> Dataset:
    """Set a random share of real pairs aside, and start at the zero map."""
    rows = len(pairs.source)
    held = round(within("test_share", share, 0, 1) * rows)
    if rows - held < 2 or (share and held < 2):
        raise InputError(
            f"{rows} pairs with test_share={share} leave fewer than 2 to train or to test on. "
            "Give more pairs, or change data.test_share (0 holds nothing out)."
        )
    # Sorted, so that a corruption which shifts rows meets the file's own order.
    test, train = (np.sort(part) for part in np.split(rng.permutation(rows), [held]))
    return Dataset(
        train=pairs.take(train),
        start=np.zeros((pairs.target.shape[1], pairs.source.shape[1])),
        test=pairs.take(test) if held else None,
    )

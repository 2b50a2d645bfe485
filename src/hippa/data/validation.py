"""Setting validation pairs aside."""

from dataclasses import replace

import numpy as np

from hippa.data.pairs import Dataset, Pairs
from hippa.errors import InputError, check_range


def set_aside(data: Dataset, given: Pairs, share: float, rng: np.random.Generator) -> tuple[Dataset, Pairs]:
    """Take a random share of the training pairs for validation, and return the data and pairs that are left.

    `given` has the training pairs after corruption. So both parts have the same faults, such as one second
    map, and the test pairs are not touched.
    """
    if check_range("data.val_share", share, 0, 1) == 0:
        return data, given
    rows = len(given.source)
    count = round(share * rows)
    if min(count, rows - count) < 2:
        raise InputError(
            f"{rows} training pairs with data.val_share={share} leave fewer than 2 to train or to validate "
            "on. Give more pairs, or change it."
        )
    aside, kept = (np.sort(part) for part in np.split(rng.permutation(rows), [count]))
    clean = data.train
    train = Pairs(
        clean.source[kept], clean.target[kept], None if clean.labels is None else clean.labels[kept]
    )
    left = replace(
        data,
        train=train,
        validation=Pairs(given.source[aside], given.target[aside]),
        noise_free_target=None if data.noise_free_target is None else data.noise_free_target[kept],
        train_rows=kept if data.train_rows is None else data.train_rows[kept],
    )
    source = train.source if given.source is clean.source else given.source[kept]  # It may be large.
    return left, Pairs(source, given.target[kept])

"""Files that are off by a row or two, as after a header or a dropped line."""

import numpy as np
import torch
from torch import Tensor

from hippa.align.centred import CentredPairs

OFFSETS = (1, -1, 2, -2)
REACH = max(OFFSETS)
# The offset is judged on about so many rows.
SAMPLED_ROWS = 4000
# A slip moves a whole run of rows, and chance does not: at least so many, and this share of the repairs.
MIN_RUN, MIN_RUN_SHARE = 10, 0.1


def likeliest_offset(pairs: CentredPairs) -> int:
    """How far to move the targets for the largest covariance with the sources. 0 is as given."""
    rows = np.arange(REACH, len(pairs) - REACH)[:: max(len(pairs) // SAMPLED_ROWS, 1)]
    sources = _directions(pairs.source.take(rows))
    return max(
        (0, *OFFSETS),
        key=lambda offset: float((sources.T @ _directions(pairs.target.take(rows + offset))).norm()),
    )


def offset_warnings(partner: np.ndarray) -> list[str]:
    """A sentence for each offset at which a run of rows found their partners."""
    warnings = []
    for offset in OFFSETS:
        rows = np.flatnonzero((partner >= 0) & (partner == np.arange(len(partner)) + offset))
        run = rows[:-1][np.diff(rows) == 1]
        if len(run) >= max(MIN_RUN, MIN_RUN_SHARE * np.count_nonzero(partner >= 0)):
            distance = "a row" if abs(offset) == 1 else f"{abs(offset)} rows"
            warnings.append(
                f"The files are off by {distance}: from about row {run[0]} to {run[-1] + 1} (counting from "
                "0), "
                f"source row i belongs with target row i{offset:+d}. Look for a header or a dropped line."
            )
    return warnings


def _directions(rows: Tensor) -> Tensor:
    rows = torch.nn.functional.normalize(rows, eps=torch.finfo(rows.dtype).tiny ** (1 / 3))
    return rows - rows.mean(0)

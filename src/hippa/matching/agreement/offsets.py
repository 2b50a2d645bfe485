"""Files that are off by a row or two, as after a header or a dropped line."""

import numpy as np
import torch
from torch import Tensor

from hippa.matching.centred import CentredPairs

OFFSETS = (1, -1, 2, -2)  # A header is one or two lines, in either file.
REACH = max(OFFSETS)
SAMPLED_ROWS = 4000  # Enough to tell the covariance of right pairs from noise.
# A slip moves a whole run of rows, and chance does not. A run needs this length, and share of the repairs.
MIN_RUN = 10
MIN_RUN_SHARE = 0.1


def likeliest_offset(pairs: CentredPairs) -> int:
    """How far to move the targets for the largest covariance with the sources. 0 is as given."""
    rows = np.arange(REACH, len(pairs) - REACH)[:: max(len(pairs) // SAMPLED_ROWS, 1)]
    sources = _directions(pairs.source.take(rows))

    def covariance(offset: int) -> float:
        return float((sources.T @ _directions(pairs.target.take(rows + offset))).norm())

    return max((0, *OFFSETS), key=covariance)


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
                f"0), source row i belongs with target row i{offset:+d}. Look for a header or a dropped line."
            )
    return warnings


def _directions(rows: Tensor) -> Tensor:
    rows = torch.nn.functional.normalize(rows, eps=torch.finfo(rows.dtype).tiny ** (1 / 3))
    return rows - rows.mean(0)

"""How much mismatch the capped loss can bear. This estimate is ours, not the paper's."""

import math

import numpy as np

from hippa.losses import SQC


def breakdown_limit(loss: SQC, clean: np.ndarray, corrupted: np.ndarray) -> float:
    """About the largest share of mismatched targets at which the true map is still a minimizer.

    Mismatches pull the map towards zero, and the kinks of the right pairs hold it. The two balance
    at 1 / (1 + 2 mu s + f / sqrt 2), with s the typical target norm and f the share of the
    mismatched residuals that lie below tau.
    """
    residuals = np.linalg.norm(corrupted - clean, axis=1)
    uncapped = np.mean(residuals[residuals > 0] < loss.tau)
    return float(1 / (1 + 2 * loss.mu * np.linalg.norm(clean, axis=1).mean() + uncapped / math.sqrt(2)))

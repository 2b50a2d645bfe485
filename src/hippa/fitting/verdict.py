"""What a fit may claim, and what its user should be warned of."""

from collections.abc import Iterator

import numpy as np

from hippa.fitting.descent import Descent
from hippa.fitting.function import UsersFunction
from hippa.fitting.inliers import Split
from hippa.fitting.robust import is_supported
from hippa.problems.residual_objective import ResidualPoint
from hippa.problems.residuals import Residuals
from hippa.solvers.result import MESSAGES, Termination
from hippa.utils.numerics import flat_array

DROWNED_SHARE = 0.01  # Of a typical row's loss, that the rounding of the largest may hide.

STALLED = (
    "No step lowered the loss, though the point does not look like a minimum. At a kink of fun it may be "
    "one. Otherwise check jac and the loss's scale, or start elsewhere."
)
DROWNED = (
    "Some residuals are so large that their rounding hides the other rows from this loss. "
    'Drop those rows, or use loss="robust".'
)
UNDETERMINED = (
    " The Jacobian does not determine {} of the unknowns here. If the data should, centre them, or give an "
    "exact jac."
)
WRONG_JACOBIAN = (
    "The Jacobian does not match the differences of fun at the result, so the fit and its standard errors "
    "may be wrong. Correct jac. In a torch function, avoid .item() and .detach()."
)
UNSUPPORTED = (
    "The rows that were kept say little of some unknown, or fit exactly beside small outliers, so check the "
    "fit. If the noise differs among rows, as that of counts does, divide each residual by its own standard "
    "deviation. If the data are rounded, use a loss with a scale of your own."
)


def verdict(descent: Descent, standard_errors: np.ndarray | None) -> tuple[Termination, str]:
    """Steps also vanish where the loss cannot see the data, and that is no convergence."""
    point, termination = descent
    if termination in (Termination.CONVERGED, Termination.STALLED) and _is_drowned(point):
        return Termination.STALLED, DROWNED
    if termination is Termination.CONVERGED and _is_blind(point):
        termination = Termination.STALLED
    message = STALLED if termination is Termination.STALLED else MESSAGES[termination]
    if standard_errors is not None and (count := np.count_nonzero(np.isinf(standard_errors))):
        is_saturated = point.residuals.values.size <= point.residuals.position.size
        message += " No rows are left for standard errors." if is_saturated else UNDETERMINED.format(count)
    return termination, message


def doubts(function: UsersFunction, end: Residuals, robust_split: Split | None) -> Iterator[str]:
    """The warnings that the fit deserves."""
    if not function.takes_differences and function.differences.contradict(end, flat_array(function.start)):
        yield WRONG_JACOBIAN
    if robust_split is not None and not is_supported(end, robust_split):
        yield UNSUPPORTED


def _is_blind(point: ResidualPoint) -> bool:
    """Whether no row that has any weight depends on x, though some residuals are left."""
    return bool(point.value) and not (point.residuals.column_sizes.any() and point.weights().any())


def _is_drowned(point: ResidualPoint) -> bool:
    """Whether a loss that is meant to bear outliers has lost the other rows in their rounding."""
    residuals = point.residuals
    if point.objective.is_quadratic or np.median(residuals.norms) <= residuals.least_noise:
        return False
    sizes = point.weights() * np.square(residuals.norms)
    return bool(sizes.any() and residuals.eps * sizes.max() > DROWNED_SHARE * np.median(sizes[sizes > 0]))

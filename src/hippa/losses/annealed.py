"""A redescending loss as it is run in practice: with a scale that shrinks as the fit improves."""

from torch import Tensor

from hippa.errors import check_integer, check_range
from hippa.losses.base import Dims, quantile_scale
from hippa.losses.classical import Welsch

# A stage that would shrink the scale by less than this has met the noise.
LEAST_SHRINKAGE = 0.98
# A map can fit as many rows as it has columns exactly, so the noise is read from well beyond those.
ROWS_PER_COLUMN = 4


class AnnealedWelsch(Welsch):
    """After each solve the scale halves, but stays above a low quantile of the residual norms.

    That quantile stands for the noise of the right pairs. Once the scale meets it, a last stage at
    twice the scale gives those pairs their weight back, as the second step of an MM-estimate does.

    References
    ----------
    Yohai (1987). High breakdown-point and high efficiency robust estimates for regression.
    """

    def __init__(
        self,
        residual_norms: Tensor,
        source: Tensor,
        quantile: float,
        floor_quantile: float,
        stages: int,
        scale: float | None = None,
        *,
        reduction: str = "mean",
        dim: Dims = -1,
    ) -> None:
        scale = quantile_scale(residual_norms, quantile, "scale") if scale is None else scale
        super().__init__(scale, reduction=reduction, dim=dim)
        self._floor_quantile = check_range("floor_quantile", floor_quantile, high=1)
        self._least_rank = ROWS_PER_COLUMN * source.shape[1]
        self.stages_left = check_integer("stages", stages) - 1

    def anneal(self, residual_norms: Tensor) -> bool:
        if not self.stages_left:
            return False
        rows = len(residual_norms)
        rank = min(max(round(self._floor_quantile * rows), self._least_rank), rows)
        scale = max(self.scale / 2, float(residual_norms.detach().kthvalue(rank).values))
        if scale > LEAST_SHRINKAGE * self.scale:
            self.scale, self.stages_left = 2 * self.scale, 0
        else:
            self.scale, self.stages_left = scale, self.stages_left - 1
        return True

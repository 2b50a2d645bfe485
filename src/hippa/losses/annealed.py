"""A redescending loss as it is run in practice: with a scale that shrinks as the fit improves."""

from torch import Tensor

from hippa.errors import whole, within
from hippa.losses.base import quantile_scale
from hippa.losses.classical import Welsch

# A stage that would shrink the scale by less than this is not worth its solve.
LEAST_SHRINKAGE = 0.98


class AnnealedWelsch(Welsch):
    """After each solve the scale halves, but stays above a low quantile of the residual norms.

    That quantile stands for the noise of the right pairs, so the ratio may reach 1 - `floor_quantile`.
    """

    def __init__(
        self,
        residual_norms: Tensor,
        quantile: float,
        floor_quantile: float,
        stages: int,
        scale: float | None = None,
    ) -> None:
        super().__init__(quantile_scale(residual_norms, quantile, "scale") if scale is None else scale)
        self._floor_quantile = within("floor_quantile", floor_quantile, 0, 1)
        self._stages_left = whole("stages", stages) - 1

    def anneal(self, residual_norms: Tensor) -> bool:
        rank = max(1, round(self._floor_quantile * len(residual_norms)))
        scale = max(self.scale / 2, float(residual_norms.kthvalue(rank).values))
        if not self._stages_left or scale > LEAST_SHRINKAGE * self.scale:
            return False
        self.scale, self._stages_left = scale, self._stages_left - 1
        return True

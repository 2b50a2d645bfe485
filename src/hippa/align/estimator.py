"""`hippa.RobustAligner`."""

import warnings
from numbers import Real
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from hippa.align.adapter import FILE_NAME, Adapter
from hippa.align.agreement import agreement
from hippa.align.weighted import adapter_of, robust_map
from hippa.atomic import write_files
from hippa.data.checks import require_finite, require_size
from hippa.errors import InputError, check_integer

RandomState = int | np.random.RandomState | np.random.Generator | None
_ARRAY: dict[str, Any] = {"dtype": [np.float64, np.float32, np.float16], "ensure_all_finite": False}


class RobustAligner(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """An affine map from X to y that ignores wrongly paired rows, and says which they are.

    `orthogonal` restricts the map to a rotation or reflection, plus a shift. `random_state` matters only
    beyond 20,000 pairs, where it picks the sample by which all are judged.

    After `fit`: `coef_` and `intercept_`; `mismatch_fraction_`; and for each pair `mismatch_probability_`
    and `partner_`, the row of y that probably belongs to a flagged row of X, or -1.
    """

    def __init__(self, orthogonal: bool = False, random_state: RandomState = 0) -> None:
        self.orthogonal = orthogonal
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """A weight of 2 counts a pair twice."""
        X, y = validate_data(
            self, _plain(X), _plain(y), validate_separately=(_ARRAY, _ARRAY | {"ensure_2d": False})
        )
        target = y.reshape(len(y), -1)
        if len(X) != len(y):
            raise InputError(
                f"X has {len(X)} rows and y has {len(y)}. Give one row per pair; one may be transposed."
            )
        for name, side in (("X", X), ("y", target)):
            require_size(side)
            require_finite(side, name)
        rng = np.random.default_rng(_seed(self.random_state))
        weighing = agreement(X, target, rng.spawn(3)[2], sample_weight=_weights(sample_weight, len(X)))
        for warning in weighing.warnings:
            warnings.warn(warning, stacklevel=2)
        weight, bias = robust_map(weighing, self.orthogonal)
        return self._adopt(adapter_of(weighing, weight, bias, self.orthogonal), flat=y.ndim == 1)

    def predict(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, _plain(X), reset=False, **_ARRAY)
        require_finite(X, "X")
        return X @ self.coef_.T + self.intercept_

    def save(self, path: str | Path) -> None:
        """To that file, or as adapter.npz into that folder if it is one."""
        check_is_fitted(self)
        details = {
            name: np.asarray(getattr(self, f"{name}_")) for name in ("mismatch_probability", "partner")
        }
        details |= {"orthogonal": np.array(self.orthogonal), "flat": np.array(self.coef_.ndim == 1)}
        # A generator's state cannot be kept as a seed, so it loads as None.
        is_seed = isinstance(self.random_state, Real)
        details["random_state"] = np.array(str(int(self.random_state)) if is_seed else "")  # type: ignore[arg-type]
        if hasattr(self, "feature_names_in_"):
            details["feature_names"] = self.feature_names_in_.astype(str)
        adapter = Adapter(np.atleast_2d(self.coef_), np.atleast_1d(self.intercept_), details)
        path = Path(path) / FILE_NAME if Path(path).is_dir() or str(path).endswith("/") else Path(path)
        write_files(path.parent, {path.name: adapter.to_bytes()})

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """What `save` or `hippa align` wrote."""
        adapter = Adapter.load(path)
        aligner = cls(orthogonal=bool(adapter.details.get("orthogonal", False)))
        seed = str(adapter.details.get("random_state", 0))
        aligner.random_state = int(seed) if seed.isdecimal() else None
        aligner.n_features_in_ = adapter.weight.shape[1]
        if "feature_names" in adapter.details:
            aligner.feature_names_in_ = adapter.details["feature_names"].astype(object)
        return aligner._adopt(adapter, flat=bool(adapter.details.get("flat", False)))

    def _adopt(self, adapter: Adapter, flat: bool) -> Self:
        self.coef_, self.intercept_ = (part[0] if flat else part for part in (adapter.weight, adapter.bias))
        self.mismatch_probability_ = adapter.details.get("mismatch_probability", np.empty(0))
        self.partner_ = adapter.details.get("partner", np.empty(0, int))
        self.mismatch_fraction_ = float(self.mismatch_probability_.mean()) if len(self.partner_) else np.nan
        return self


def _seed(random_state: RandomState) -> int | None:
    """As in scikit-learn, a generator is drawn from, and so gives another seed each time."""
    if isinstance(random_state, np.random.RandomState | np.random.Generator):
        return int.from_bytes(random_state.bytes(8))
    return None if random_state is None else check_integer("random_state", random_state, 0)


def _plain(values: Any) -> Any:
    if not isinstance(values, torch.Tensor):
        return values
    values = values.detach().cpu()
    return (values.float() if values.dtype == torch.bfloat16 else values).numpy()


def _weights(given: Any, rows: int) -> np.ndarray | None:
    if given is None:
        return None
    weights = np.asarray(_plain(given), dtype=np.float64)
    weights = np.full(rows, weights) if weights.ndim == 0 else weights
    if weights.shape != (rows,) or not np.isfinite(weights).all() or (weights < 0).any():
        raise InputError(f"sample_weight must be {rows} finite numbers, none negative.")
    if not weights.any():
        raise InputError("Every sample weight is zero. At least two must be positive.")
    return weights / weights.max()

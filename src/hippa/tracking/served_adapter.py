"""An adapter's MLflow model. This file is copied into the model, after the code of its map."""

import warnings
from typing import Any

import mlflow
import numpy as np

from hippa.maps.base import Map


class ServedAdapter(mlflow.pyfunc.PythonModel):  # type: ignore[name-defined]
    """Maps an array, a list of rows or a data frame."""

    _skip_type_hint_validation = True

    def __init__(self, map_class: type[Map], source_columns: list[str] | None, cautions: list[str]) -> None:
        self._map_class = map_class
        self._source_columns = source_columns
        self._cautions = cautions

    def load_context(self, context: Any) -> None:
        """Read the adapter."""
        with np.load(context.artifacts["adapter"], allow_pickle=False) as arrays:
            self._map = self._map_class.from_arrays(arrays)
            self._map.unit_targets = bool(arrays.get("unit_targets", False))
        self._map.source_columns = self._source_columns
        for caution in self._cautions:
            warnings.warn(caution, stacklevel=2)

    # MLflow would read annotations here as a schema, and hold every input to it.
    def predict(self, context, model_input, params=None):  # type: ignore[no-untyped-def]
        """The mapped rows. With the parameter `normalize`, they have length 1."""
        vectors = np.atleast_2d(np.asarray(self._map.by_name(model_input), dtype=np.float64))
        return self._map(vectors, normalize=(params or {}).get("normalize"))

"""An adapter's MLflow model. This file is copied into the model, after the code of its map."""

from typing import Any

import mlflow
import numpy as np

from hippa.maps.base import Map


class ServedAdapter(mlflow.pyfunc.PythonModel):  # type: ignore[name-defined]
    """Maps an array, a list of rows or a data frame."""

    _skip_type_hint_validation = True

    def __init__(self, map_class: type[Map]) -> None:
        self._map_class = map_class

    def load_context(self, context: Any) -> None:
        """Read the adapter."""
        with np.load(context.artifacts["adapter"], allow_pickle=False) as arrays:
            self._map = self._map_class.from_arrays(arrays)

    # MLflow would read annotations here as a schema, and hold every input to it.
    def predict(self, context, model_input, params=None):  # type: ignore[no-untyped-def]
        """The mapped rows."""
        return self._map(np.atleast_2d(np.asarray(model_input, dtype=np.float64)))

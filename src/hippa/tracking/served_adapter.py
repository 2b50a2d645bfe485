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
            self._columns = arrays["source_columns"].tolist() if "source_columns" in arrays else None

    # MLflow would read annotations here as a schema, and hold every input to it.
    def predict(self, context, model_input, params=None):  # type: ignore[no-untyped-def]
        """The mapped rows."""
        return self._map(np.atleast_2d(np.asarray(self._by_name(model_input), dtype=np.float64)))

    def _by_name(self, frame: Any) -> Any:
        """A frame's columns in the order of the fit, if both have names. Anything else stays as it is."""
        if self._columns is None or not hasattr(frame, "columns"):
            return frame
        given = {str(name): name for name in frame.columns}
        missing = [name for name in self._columns if name not in given]
        if not missing:
            return frame[[given[name] for name in self._columns]]
        if list(given) == [str(place) for place in range(len(given))]:  # It was made from a bare array.
            return frame
        raise ValueError(f"The adapter was fitted on named columns, and the data frame lacks {missing[:5]}.")

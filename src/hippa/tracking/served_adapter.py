"""The code of an adapter's MLflow model. It is copied into the model, so it must not import hippa."""

from typing import Any

import numpy as np
from mlflow.models import set_model
from mlflow.pyfunc import PythonModel


class ServedAdapter(PythonModel):
    _skip_type_hint_validation = True

    def load_context(self, context: Any) -> None:
        with np.load(context.artifacts["adapter"], allow_pickle=False) as arrays:
            self._weight, self._bias = arrays["weight"], arrays["bias"]

    # MLflow would read annotations here as a schema, and hold every input to it.
    def predict(self, context, model_input, params=None):  # type: ignore[no-untyped-def]
        vectors = np.atleast_2d(np.asarray(model_input, dtype=np.float64))
        if vectors.shape[1:] != self._weight.shape[1:]:
            raise ValueError(
                f"The adapter takes rows of {self._weight.shape[1]} numbers, got shape {vectors.shape}."
            )
        return vectors @ self._weight.T + self._bias


set_model(ServedAdapter())

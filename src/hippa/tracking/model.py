"""An adapter as an MLflow model, with no pickle."""

import warnings
from pathlib import Path

import mlflow.pyfunc


def save_model(adapter: Path, folder: Path) -> None:
    with warnings.catch_warnings(action="ignore"):
        mlflow.pyfunc.save_model(
            str(folder),
            python_model=str(Path(__file__).with_name("served_adapter.py")),
            artifacts={"adapter": str(adapter)},
            pip_requirements=["numpy"],
            # A signature would refuse every dtype but one.
            signature=False,  # type: ignore[arg-type]
        )

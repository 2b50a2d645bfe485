"""An adapter as an MLflow model that needs only NumPy, with no pickle."""

import inspect
import re
import tempfile
import warnings
from pathlib import Path

import mlflow.pyfunc

from hippa.maps import Map
from hippa.maps.storage import ADAPTER_FILE

FOLDER = "model"
WRAPPER = Path(__file__).with_name("served_adapter.py")


def model_files(map_class: type[Map], adapter: bytes) -> dict[str, bytes]:
    """The model's files, by their paths from the folder that is to hold it."""
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings(action="ignore"):
        scratch = Path(name)
        (scratch / ADAPTER_FILE).write_bytes(adapter)
        (scratch / WRAPPER.name).write_text(_standalone_code(map_class), encoding="utf-8")
        mlflow.pyfunc.save_model(
            str(scratch / FOLDER),
            python_model=str(scratch / WRAPPER.name),
            artifacts={"adapter": str(scratch / ADAPTER_FILE)},
            pip_requirements=["numpy"],
            # A signature would refuse every dtype but one.
            signature=False,  # type: ignore[arg-type]
        )
        paths = (path for path in (scratch / FOLDER).rglob("*") if path.is_file() and path.suffix != ".pyc")
        return {str(path.relative_to(scratch)): path.read_bytes() for path in paths}


def _standalone_code(map_class: type[Map]) -> str:
    """The map's source and the wrapper's in one file, so that the model runs without hippa."""
    files = [Path(inspect.getfile(Map)), Path(inspect.getfile(map_class)), WRAPPER]
    code = "\n\n".join(file.read_text(encoding="utf-8") for file in files)
    return (
        re.sub(r"(?m)^from hippa\..*\n", "", code)
        + f"\n\nmlflow.models.set_model(ServedAdapter({map_class.__name__}))\n"
    )

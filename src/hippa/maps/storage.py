"""A map's file: a versioned .npz of plain arrays, which never holds a pickle.

Format 1 is an affine map. Format 2 adds `kind`, which names any other. Further arrays are details, such as
an aligner's findings, which applying the map does not need.
"""

import io
import zlib
from importlib import import_module
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from hippa.errors import InputError
from hippa.maps.base import Arrays, Map

NEWEST_VERSION = 2
ADAPTER_FILE, RUN_FILE = "adapter.npz", "map.npz"
# Each kind's class, in the module of the kind's name. They are imported on use, since one needs torch.
KINDS = {"affine": "AffineMap", "kernel": "KernelMap", "module": "ModuleMap"}
_DAMAGE = (ValueError, TypeError, KeyError, AttributeError, EOFError, BadZipFile, zlib.error)


def to_bytes(fitted: Map, details: Arrays | None = None) -> bytes:
    """The contents of the map's file."""
    header = {"format_version": np.array(fitted.format_version)}
    if fitted.format_version > 1:
        header["kind"] = np.array(fitted.kind)
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **header, **fitted.to_arrays(), **(details or {}))
    return buffer.getvalue()


def load_map(path: str | Path, module: Any = None) -> Map:
    """Load a run's `map.npz`, or an adapter.

    Parameters
    ----------
    path : str or Path
        The file, or a folder that holds it.
    module : torch.nn.Module, optional
        For a network of your own: a new instance of it, which gets the saved weights.

    Returns
    -------
    Map
        Call it on an array with one row for each item.
    """
    return load_with_details(path, module)[0]


def load_with_details(path: str | Path, module: Any = None) -> tuple[Map, Arrays]:
    """Like `load_map`, and also all the file's arrays."""
    path = find_file(path)
    try:
        with path.open("rb") as file:
            arrays = dict(np.load(file, allow_pickle=False).items())
        version, kind = int(arrays["format_version"]), str(arrays.get("kind", "affine"))
        if version > NEWEST_VERSION or kind not in KINDS:
            raise InputError(f"it is a {kind} map of format {version}, newer than this hippa. Upgrade hippa.")
        if module is not None and kind != "module":
            raise InputError(f"it holds a map of the kind {kind}, and no network. Give no module.")
        map_class = getattr(import_module(f"hippa.maps.{kind}"), KINDS[kind])
        return map_class.from_arrays(arrays, *([] if module is None else [module])), arrays
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except _DAMAGE as error:
        raise InputError(
            f"{path} is damaged, or is not an adapter. Make it again with `hippa align`."
        ) from error


def find_file(path: str | Path) -> Path:
    """The file itself, or the one in the folder of an alignment or of a run's artifacts."""
    path = Path(path).expanduser()
    candidates = [path / ADAPTER_FILE, path / RUN_FILE] if path.is_dir() else [path]
    for candidate in candidates:
        if candidate.is_file():
            return candidate
    raise InputError(f"There is no adapter at {candidates[0]}. Make one with `hippa align`.")

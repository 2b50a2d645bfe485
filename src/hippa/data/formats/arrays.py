"""NumPy, safetensors and torch files. None is ever unpickled freely."""

import pickle
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
import torch
from safetensors import SafetensorError
from safetensors.torch import load_file

from hippa.data.formats.vectors import NO_ID, Request, Vectors
from hippa.errors import InputError


def read_numpy(path: Path, request: Request) -> Vectors:
    try:
        with path.open("rb") as file:
            if file.read(2) != b"PK":
                return _from_contents(np.load(path, mmap_mode="r", allow_pickle=False), request)
            file.seek(0)
            return _from_contents(np.load(file, allow_pickle=False), request)
    except InputError:
        raise
    except (ValueError, EOFError, BadZipFile, zlib.error) as error:
        if "object" in str(error).lower() and "pickled (object) data" not in str(error):
            raise InputError(
                "it is no file of numbers, but of objects. "
                "Save ids with .astype(str), and vectors as one matrix."
            ) from error
        raise InputError(
            "it is not a whole .npy or .npz file of numbers. Save it again with numpy.save."
        ) from error


def read_safetensors(path: Path, request: Request) -> Vectors:
    try:
        return _from_contents(load_file(path), request)
    except SafetensorError as error:
        raise InputError("it is not a whole safetensors file. Save it again.") from error


def read_torch(path: Path, request: Request) -> Vectors:
    try:
        contents = torch.load(path, map_location="cpu", weights_only=True)
    except (
        pickle.UnpicklingError,
        RuntimeError,
        EOFError,
        OSError,
        KeyError,
        IndexError,
        ValueError,
    ) as error:
        raise InputError(
            "it is cut short, or holds more than tensors, and we do not run pickled code. "
            "Save the tensor alone with torch.save."
        ) from error
    return _from_contents(contents, request)


def _from_contents(contents: Any, request: Request) -> Vectors:
    if not isinstance(contents, Mapping):
        request.require_one_side()
        return Vectors(_as_array(contents))
    id_names = [name for name in contents if name in (request.id_column, "id", "ids")]
    values = _as_array(
        contents[request.choose([name for name in contents if name not in id_names], "arrays")]
    )
    if not id_names or request.id_column == NO_ID:
        return Vectors(values)
    ids = _as_array(contents[request.id_column if request.id_column in id_names else id_names[0]])
    if ids.shape != values.shape[:1]:
        raise InputError(
            f"its ids have shape {ids.shape} and its vectors {values.shape}. Give one id per row."
        )
    return Vectors(values, ids.astype(str).tolist())


def _as_array(values: Any) -> np.ndarray:
    if isinstance(values, list | tuple) and values and isinstance(values[0], torch.Tensor):
        if len({getattr(row, "shape", None) for row in values}) > 1:
            raise InputError("its vectors differ in length. Give all the same dimension.")
        values = torch.stack(list(values))
    if isinstance(values, torch.Tensor):
        values = values.detach().to_dense()
        narrow = values.is_floating_point() and values.dtype not in (torch.float16, torch.float64)
        return (values.float() if narrow else values).numpy()
    return np.asarray(values)

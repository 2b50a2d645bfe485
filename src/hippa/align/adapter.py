"""The saved map: a versioned .npz of plain arrays, which never holds a pickle."""

import io
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from hippa.errors import InputError

FORMAT_VERSION = 1
FILE_NAME = "adapter.npz"
BLOCK_SIZE = 4_000_000


@dataclass(frozen=True)
class Adapter:
    """x -> x @ weight.T + bias. `details` are further arrays, which applying it does not need."""

    weight: np.ndarray
    bias: np.ndarray
    details: dict[str, np.ndarray] = field(default_factory=dict)

    def apply(self, vectors: np.ndarray) -> Iterator[np.ndarray]:
        """A block of rows at a time, in float64."""
        if vectors.shape[1] != self.weight.shape[1]:
            hint = (
                "Transpose them."
                if len(vectors) == self.weight.shape[1]
                else "Give vectors from the source model."
            )
            raise InputError(
                f"The adapter takes {self.weight.shape[1]} dimensions, and the vectors have "
                f"{vectors.shape[1]}. {hint}"
            )
        rows = max(BLOCK_SIZE // max(self.weight.shape), 1)
        return (
            vectors[start : start + rows] @ self.weight.T + self.bias
            for start in range(0, len(vectors), rows)
        )

    def to_bytes(self) -> bytes:
        buffer = io.BytesIO()
        arrays = {
            "format_version": np.array(FORMAT_VERSION),
            "weight": self.weight,
            "bias": self.bias,
            **self.details,
        }
        np.savez(buffer, allow_pickle=False, **arrays)
        return buffer.getvalue()

    @classmethod
    def load(cls, path: str | Path) -> "Adapter":
        """From the file, or from the folder that `hippa align` wrote. A run's map.npz serves too."""
        path = Path(path).expanduser()
        path = path / FILE_NAME if path.is_dir() else path
        if not path.is_file():
            raise InputError(f"There is no adapter at {path}. Make one with `hippa align`.")
        try:
            with path.open("rb") as file:
                arrays = dict(np.load(file, allow_pickle=False).items())
            version = int(arrays.pop("format_version"))
            if version <= FORMAT_VERSION:
                weight, bias = (arrays.pop(name).astype(np.float64) for name in ("weight", "bias"))
                if (
                    weight.ndim != 2
                    or bias.shape != weight.shape[:1]
                    or not np.isfinite(weight.sum() + bias.sum())
                ):
                    raise ValueError
                return cls(weight, bias, arrays)
        except (ValueError, TypeError, KeyError, AttributeError, EOFError, BadZipFile, zlib.error) as error:
            raise InputError(
                f"{path} is damaged, or is not an adapter. Make it again with `hippa align`."
            ) from error
        raise InputError(
            f"{path} has format version {version}, which is newer than this hippa. Upgrade hippa."
        )

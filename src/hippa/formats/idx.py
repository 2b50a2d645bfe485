"""IDX files of bytes, in which MNIST and its kin are distributed."""

import gzip
import math
import struct
import zlib
from pathlib import Path

import numpy as np

from hippa.errors import InputError

GZIP_MAGIC = b"\x1f\x8b"
UNSIGNED_BYTES = 0x08  # The type's code, which follows two zeros and comes before the number of dimensions.


def read_idx(path: Path, dims: int) -> np.ndarray:
    """The array of that many dimensions in a file, which may be compressed whatever its name."""
    content = path.read_bytes()
    try:
        content = gzip.decompress(content) if content.startswith(GZIP_MAGIC) else content
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is damaged or cut short ({error}). Fetch it again.") from error
    header = struct.Struct(f">4s{dims}I")
    if len(content) < header.size or not content.startswith(bytes([0, 0, UNSIGNED_BYTES, dims])):
        raise InputError(f"{path} is no IDX file of bytes in {dims} dimension(s). Fetch it again.")
    _, *shape = header.unpack_from(content)
    if len(content) - header.size != math.prod(shape):
        raise InputError(
            f"{path} has {len(content) - header.size} values where its header promises {math.prod(shape)}. "
            "Fetch it again."
        )
    return np.frombuffer(content, np.uint8, offset=header.size).reshape(shape)

"""Small image sets in Fashion-MNIST's files."""

import gzip
import struct
from pathlib import Path

import numpy as np


def idx_bytes(array):
    return struct.pack(f">4B{array.ndim}I", 0, 0, 8, array.ndim, *array.shape) + array.astype("u1").tobytes()


def write_images(folder="images", rows=(160, 40), side=4, compressed=False):
    """Three classes, each a pattern with noise. Returns the images and labels of both parts."""
    rng = np.random.default_rng(0)
    patterns, parts = rng.integers(0, 200, (3, side, side)), []
    Path(folder).mkdir(parents=True, exist_ok=True)
    for part, count in zip(("train", "t10k"), rows, strict=True):
        labels = rng.integers(0, 3, count)
        images = patterns[labels] + rng.integers(0, 56, (count, side, side))
        for name, array in ((f"{part}-images-idx3-ubyte", images), (f"{part}-labels-idx1-ubyte", labels)):
            content = gzip.compress(idx_bytes(array), mtime=0) if compressed else idx_bytes(array)
            Path(folder, name + ".gz" * compressed).write_bytes(content)
        parts.append((images, labels))
    return parts

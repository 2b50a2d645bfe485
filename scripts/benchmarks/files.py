"""Reading large CSV files beside pyarrow's own reader, and the start-up of `hippa apply`. It needs Linux."""

import json
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks.common import seconds

WIDTH, BLOCK_ROWS = 384, 1000
# Each reader runs in a new process, after one small file has loaded all that it imports.
PROBE = """
import json, sys, time
import pyarrow.csv
from hippa.formats.read import read_vectors
from hippa.formats.vectors import Request

def peak():
    return 1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])

def ours(path):
    return read_vectors(path, Request("source")).values

reader, small, large = sys.argv[1:]
read = pyarrow.csv.read_csv if reader == "pyarrow" else ours
read(small)
before, start = peak(), time.perf_counter()
result = read(large)
print(json.dumps([time.perf_counter() - start, (peak() - before) / result.nbytes]))
"""


def write_csv(path: Path, megabytes: int, as_lists: bool) -> None:
    """Ids and float32 numbers, as pandas writes them."""
    block = np.random.default_rng(0).normal(0, 0.05, (BLOCK_ROWS, WIDTH)).astype(np.float32)
    rows = [f'"[{", ".join(map(str, row))}]"' if as_lists else ",".join(map(str, row)) for row in block]
    with path.open("w") as file:
        print("id", *(["embedding"] if as_lists else (f"dim_{n}" for n in range(WIDTH))), sep=",", file=file)
        while file.tell() < megabytes * 1e6:
            start = file.tell()
            file.writelines(f"doc-{start}-{place},{row}\n" for place, row in enumerate(rows))


def probe(reader: str, small: Path, large: Path) -> list[float]:
    """The seconds, and the peak memory over the size of the result."""
    return json.loads(subprocess.check_output([sys.executable, "-c", PROBE, reader, small, large]))


def start_up(folder: Path) -> str:
    np.savez(folder / "adapter.npz", format_version=1, weight=np.eye(WIDTH), bias=np.zeros(WIDTH))
    np.save(folder / "a.npy", np.ones((10, WIDTH)))
    apply = [str(Path(sys.executable).with_name("hippa")), "apply", ".", "a.npy", "--out", "b.npy"]
    ours, torch = (
        median(seconds(lambda: subprocess.check_output(command, cwd=folder)) for _ in range(5))  # noqa: B023
        for command in (apply, [sys.executable, "-c", "import torch"])
    )
    return f"hippa apply on ten vectors: {ours:.2f} s, {ours / torch:.2f} times importing torch"


def measure(args: Namespace) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as name:
        small, large = Path(name, "small.csv"), Path(name, "large.csv")
        for megabytes, as_lists in ((200, False), (2000, False), (200, True)):
            write_csv(small, 1, as_lists)
            write_csv(large, megabytes, as_lists)
            rounds = [[*probe("hippa", small, large), probe("pyarrow", small, large)[0]] for _ in range(3)]
            ours, memory, peer = map(median, zip(*rounds, strict=True))
            yield (
                f"{megabytes} MB, {'a list in each row' if as_lists else 'a column for each dimension'}: "
                f"{ours:.2f} s, {ours / peer:.2f} times pyarrow.csv.read_csv; {memory:.2f} times the matrix "
                "in memory"
            )
        yield start_up(Path(name))

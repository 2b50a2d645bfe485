"""Reading 2000 runs as DataFrames, beside `hippa select` of an earlier commit. Each starts a new Python."""

import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from statistics import median

from benchmarks.common import earlier_commit, store_in
from benchmarks.sweep import HIPPA, TINY, command, timed

RELEASE = "6acbc35"  # Version 0.4, the first with `hippa select`.
SWEEP = [
    "-m",
    "optimizer=subgd",
    "optimizer.max_steps=60",
    "optimizer.lr=0.01,0.03,0.1,0.3",
    "seed=range(500)",
]


def measure(args: Namespace) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder, earlier_commit(RELEASE) as earlier:
        uri = store_in(folder).uri
        timed(command(folder, *SWEEP, *TINY))
        select = [HIPPA, "select", "--experiment", "hippa", "--by", "rel_error", "--out", folder]
        for function in ("results", "curves"):
            ours = [sys.executable, "-c", f"import hippa; hippa.{function}('hippa', {uri!r})"]
            peer = [*earlier, *select, "--tracking-uri", uri]
            rounds = [(timed(ours), timed(peer)) for _ in range(3)]
            time, ratio = median(now for now, _ in rounds), median(now / then for now, then in rounds)
            yield f"hippa.{function}: {time:.1f} s, {ratio:.2f} times `hippa select` of commit {RELEASE}"

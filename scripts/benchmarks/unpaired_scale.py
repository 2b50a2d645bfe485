"""`hippa align --unpaired` on large generated sets of the same items. It needs Linux."""

import tempfile
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.common import clustered_pairs, store_in
from benchmarks.scale import watch


def measure(args: Namespace) -> Iterator[str]:
    for rows in (5000, 25_000, 100_000):
        with tempfile.TemporaryDirectory() as name:
            folder, order = Path(name), np.random.default_rng(0).permutation(rows)
            source, target = clustered_pairs(rows, seed=0)
            np.save(folder / "x.npy", source[order])
            np.save(folder / "y.npy", target)
            store = "--tracking-uri", store_in(folder).uri
            seconds, memory = watch(folder, "align", "x.npy", "y.npy", "--unpaired", "--out", "out", *store)
            found = np.mean(np.load(folder / "out/adapter.npz")["partner"] == order)
            yield f"{rows:>7,} rows a side: {seconds:.0f} s, {memory:.2f} GB; {found:.1%} get their partner"

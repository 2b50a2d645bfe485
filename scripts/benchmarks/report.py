"""The report of 1000 runs, beside merely fetching them and their curves from MLflow."""

import tempfile
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from benchmarks.common import fill, seconds, store_in
from hippa.report.page import Section, write_report
from hippa.study.results import Study
from hippa.tracking.reader import read_runs


def measure(args: Namespace) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        store = store_in(folder)
        fill(store, "many", runs=1000, points=60)

        def fetch() -> None:
            for record in read_runs(store, "many")[1]:
                record.history("rel_error")
                record.history("solve_seconds")

        ours = seconds(
            lambda: write_report([Section(Study(*read_runs(store, "many")))], Path(folder, "report"))
        )
        yield f"1000 runs, every curve drawn: {ours:.1f} s, {ours / seconds(fetch):.2f} times fetching them"

"""The report of 1000 runs, beside merely fetching them and their curves from MLflow."""

import tempfile
from argparse import Namespace
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.common import seconds, store_in
from hippa.report.page import write_report
from hippa.report.study import Study
from hippa.tracking.reader import read_runs
from hippa.tracking.run import open_run


def measure(args: Namespace) -> Iterator[str]:
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as no_artifacts:
        store = store_in(folder)
        experiment = store.open_experiment("many")
        for method, seed in product(range(10), range(100)):
            params = {"optimizer": f"method_{method}", "seed": seed, "stop.rel_error": 1e-4}
            errors = np.cumprod(rng.uniform(0.7, 1, 60))
            curve = [
                {"grad_evals": step * (method + 1), "solve_seconds": step * error**-0.01, "rel_error": error}
                for step, error in enumerate(errors)
            ]
            with open_run(store, experiment, "run", {}) as run:
                run.log_params(params | {f"key_{index}": index for index in range(35)})
                run.log_result(curve, {"termination": "target_reached"}, Path(no_artifacts))

        def fetch() -> None:
            for record in read_runs(store, "many")[1]:
                record.history("rel_error")
                record.history("solve_seconds")

        ours = seconds(lambda: write_report([Study(*read_runs(store, "many"))], Path(folder, "report")))
        yield f"1000 runs, every curve drawn: {ours:.1f} s, {ours / seconds(fetch):.2f} times fetching them"

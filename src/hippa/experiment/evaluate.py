"""`hippa evaluate`: read the files, compare the ways to search, and leave the verdict."""

from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from hippa.data.files import digest_of
from hippa.data.formats.read import read_vectors
from hippa.data.formats.vectors import Request, Vectors
from hippa.errors import InputError, check_integer, check_range
from hippa.experiment import console
from hippa.experiment.tracked_command import Command, require_output_folder, tracked
from hippa.maps import storage
from hippa.progress import shown_progress
from hippa.report import evaluation as report
from hippa.search.collection import join
from hippa.search.comparison import MAIN_MEASURE, METHODS, Evaluation, evaluate
from hippa.search.qrels import read_qrels
from hippa.tracking.address import Address

RESULT_FILE, PAGE = "evaluation.json", "index.html"
# Bad input exits with 1, and a bad command line with 2.
GATE_CLOSED = 3
# Each file of vectors, and the name under which an archive or a table may hold it.
ROLES = {
    "corpus": "old_corpus",
    "old_queries": "old_queries",
    "queries": "new_queries",
    "new_corpus": "new_corpus",
}


@dataclass(frozen=True)
class Inputs:
    """The command's arguments. `files` and `columns` go by the keys of `ROLES`."""

    adapter: str
    files: dict[str, str | None]
    columns: dict[str, str | None]
    id_column: str | None
    qrels: str | None
    direction: str | None
    rerank_depth: int
    gate: float | None


def evaluate_files(inputs: Inputs, command: Command) -> int:
    """Run the command, and return its exit code."""
    _check(inputs, command.out)
    Address(command.uri).require_reachable()
    adapter_file = storage.find_file(inputs.adapter)
    adapter, details = storage.load_with_details(adapter_file)
    qrels = None if inputs.qrels is None else read_qrels(inputs.qrels)
    vectors = _read(inputs)
    readings = [own.summary for own in vectors.values()]
    print(*readings, sep="\n", flush=True)
    collection = join(
        vectors["corpus"], vectors["old_queries"], vectors["queries"], vectors.get("new_corpus"), qrels
    )
    collection.notes.extend(note for own in vectors.values() for note in own.notes)
    with shown_progress() as on_progress:
        fitted_hashes = details.get("fitted_hashes", np.empty(0, np.uint64))
        evaluation = evaluate(
            adapter, collection, inputs.direction, inputs.rerank_depth, fitted_hashes, on_progress
        )

    is_open = inputs.gate is None or evaluation.passes(inputs.gate)
    settings = asdict(inputs) | {
        "data": {"source": inputs.files["corpus"]},
        "direction": evaluation.direction,
    }
    digest = digest_of(adapter_file, inputs.qrels, *inputs.files.values())
    columns = tuple(f"{MAIN_MEASURE}_{method}" for method in METHODS)
    with tracked(command, Path(inputs.adapter).name, settings, digest, columns) as outputs:
        outputs.files = {RESULT_FILE: report.as_json(evaluation), PAGE: report.page(evaluation, readings)}
        outputs.metrics = _metrics(evaluation)
        outputs.summary = [report.verdict(evaluation), f"Page: {(command.out / PAGE).resolve().as_uri()}"]
        for note in evaluation.notes:
            console.warn(note)
    if inputs.gate is not None:
        least = f"{-inputs.gate:g}" if inputs.gate else "0"
        finding = (
            "passed: the interval of the gain lies" if is_open else "failed: the gain is not shown to lie"
        )
        print(f"Gate {finding} at or above {least}.")
    return 0 if is_open else GATE_CLOSED


def _check(inputs: Inputs, out: Path) -> None:
    check_integer("--rerank-depth", inputs.rerank_depth)
    if inputs.gate is not None:
        check_range("--gate", inputs.gate, 0, 1)
    if inputs.files["new_corpus"] is None and inputs.qrels is None:
        raise InputError(
            "Nothing says which documents are right. Give --qrels, "
            "or --new-corpus with new vectors for a part "
            "of the corpus."
        )
    if inputs.files["new_corpus"] is None and inputs.columns["new_corpus"] is not None:
        raise InputError("--new-corpus-column names a column of no file. Give --new-corpus too.")
    if (out / storage.ADAPTER_FILE).exists():
        raise InputError(f"{out} holds the page of `hippa align`, which would be lost. Choose another --out.")
    require_output_folder(out, [RESULT_FILE, PAGE], [*inputs.files.values(), inputs.qrels])


def _read(inputs: Inputs) -> dict[str, Vectors]:
    vectors = {}
    for key, name in inputs.files.items():
        if name is not None:
            flag = f"--{key.replace('_', '-')}-column"
            vectors[key] = read_vectors(
                name, Request(ROLES[key], False, inputs.id_column, inputs.columns[key], flag)
            )
    return vectors


def _metrics(evaluation: Evaluation) -> dict[str, float]:
    values = evaluation.overall.values
    metrics = {
        f"{name}_{method}": float(own.mean()) for method in values for name, own in values[method].items()
    }
    gain = evaluation.overall.gain("mapped")
    return metrics | {f"{MAIN_MEASURE}_gain_{part}": value for part, value in gain._asdict().items()}

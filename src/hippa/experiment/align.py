"""`hippa align`: read the files, align them, and leave the adapter, the list of pairs and a page."""

from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from hippa.align.alignment import Alignment, align
from hippa.align.holdout import HeldOut, held_out_quality
from hippa.data.files import digest_of, read_pairs
from hippa.data.pairs import Origin
from hippa.experiment import console
from hippa.experiment.tracked_command import Command, require_output_folder, tracked
from hippa.maps import storage
from hippa.report import alignment as report
from hippa.tracking.address import Address
from hippa.tracking.model import model_files

PAIRS_FILE, SKIPPED_FILE, PAGE = "pairs.csv", "skipped_ids.csv", "index.html"
COLUMNS = ("mismatch_fraction", "hippa_top1_trusted", "ridge_top1_trusted")


@dataclass(frozen=True)
class Inputs:
    """The files and columns to read. They are the arguments of `read_pairs`."""

    source: str
    target: str | None = None
    id_column: str | None = None
    source_column: str | None = None
    target_column: str | None = None
    pairs: str | None = None


def align_files(inputs: Inputs, model: str, command: Command) -> None:
    """Run the command. A failure leaves its folder as it was."""
    paths, out = [inputs.source, inputs.target, inputs.pairs], command.out
    require_output_folder(out, [storage.ADAPTER_FILE, PAIRS_FILE, SKIPPED_FILE], paths)
    Address(command.uri).require_reachable()
    with console.stages() as on_progress:
        on_progress("reading the files")
        pairs, origin = read_pairs(**asdict(inputs), limited=True)
    print(*origin.readings, sep="\n", flush=True)

    names = [Path(name).name for name in (inputs.source, inputs.target) if name]
    settings = {"data": asdict(inputs), "model": model, "orthogonal": model == "orthogonal"}
    with tracked(command, names[0], settings, digest_of(*paths), COLUMNS) as outputs:
        with console.stages() as on_progress:
            alignment = align(pairs.source, pairs.target, model, on_progress=on_progress)
            on_progress("comparing with other maps on held-out pairs")
            held_out = held_out_quality(alignment, np.random.default_rng(0))
            on_progress("writing the results")
            warnings = origin.notes + alignment.matching.warnings
            outputs.files = _files(alignment, origin) | {
                PAGE: report.page(alignment, origin, held_out, names, warnings)
            }
        for warning in warnings:
            console.warn(warning)
        outputs.metrics = _metrics(alignment, held_out)
        outputs.summary = _summary(alignment, held_out, out)


def _files(alignment: Alignment, origin: Origin) -> dict[str, bytes]:
    names = {"source_columns": np.array(origin.source_names)} if origin.source_names else {}
    adapter = storage.to_bytes(alignment.map, alignment.details() | names)
    return {
        storage.ADAPTER_FILE: adapter,
        PAIRS_FILE: report.pairs_csv(alignment.matching, origin),
        SKIPPED_FILE: report.skipped_csv(origin),
        **model_files(type(alignment.map), adapter),
    }


def _metrics(alignment: Alignment, held_out: HeldOut | None) -> dict[str, float]:
    scores = held_out.scores if held_out else {}
    metrics = {f"{method}_{name}": value for method, own in scores.items() for name, value in own.items()}
    return metrics | {"mismatch_fraction": alignment.matching.share}


def _summary(alignment: Alignment, held_out: HeldOut | None, out: Path) -> list[str]:
    matching = alignment.matching
    return [
        f"Mismatched: about {matching.share:.1%} of {len(matching.pairs):,} pairs; "
        f"{matching.flagged.sum():,} flagged.",
        *(
            ["A kernel map does clearly better on held-out pairs: try --model kernel."]
            if held_out and held_out.favours_kernel
            else []
        ),
        f"Adapter: {out / storage.ADAPTER_FILE}",
        f"Pairs: {out / PAIRS_FILE}",
        f"Page: {(out / PAGE).resolve().as_uri()}",
    ]

"""`hippa align`: read the files, align them, and leave the adapter, the list of pairs and a page."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from hippa.align.alignment import Alignment, align, align_unpaired
from hippa.align.holdout import held_out_quality
from hippa.data.files import digest_of, read_both_sides, read_pairs, with_readings
from hippa.data.joins import listed_pairs, unjoined
from hippa.data.pairs import Origin
from hippa.experiment import console
from hippa.experiment.tracked_command import Command, Outputs, require_output_folder, tracked
from hippa.maps import storage
from hippa.progress import OnProgress, shown_progress
from hippa.report import alignment as report
from hippa.tracking.address import Address
from hippa.tracking.model import model_files

PAIRS_FILE, SKIPPED_FILE, PAGE = "pairs.csv", "skipped_ids.csv", "index.html"


@dataclass(frozen=True)
class Inputs:
    """The files and columns to read. They are the arguments of `read_pairs`."""

    source: str
    target: str | None = None
    id_column: str | None = None
    source_column: str | None = None
    target_column: str | None = None
    pairs: str | None = None

    @property
    def names(self) -> list[str]:
        """Those of the files of vectors, without their folders."""
        return [Path(name).name for name in (self.source, self.target) if name]


def align_files(inputs: Inputs, model: str, is_unpaired: bool, command: Command) -> None:
    """Run the command. A failure leaves its folder as it was."""
    paths, out = [inputs.source, inputs.target, inputs.pairs], command.out
    require_output_folder(out, [storage.ADAPTER_FILE, PAIRS_FILE, SKIPPED_FILE], paths)
    Address(command.uri).require_reachable()
    with shown_progress() as on_progress:
        on_progress("reading the files")
        job = _Unpaired(inputs) if is_unpaired else _Paired(inputs)
    print(*job.origin.readings, sep="\n", flush=True)

    settings = {
        "data": asdict(inputs),
        "model": model,
        "orthogonal": model == "orthogonal",
        "unpaired": is_unpaired,
    }
    with tracked(command, job.names[0], settings, digest_of(*paths), job.columns) as outputs:
        with shown_progress() as on_progress:
            alignment = job.run(model, outputs, on_progress)
            outputs.files |= _adapter_files(alignment, job.origin)
        for warning in job.origin.notes + alignment.matching.warnings:
            console.warn(warning)
        outputs.summary += [
            f"Adapter: {out / storage.ADAPTER_FILE}",
            f"Pairs: {out / PAIRS_FILE}",
            f"Page: {(out / PAGE).resolve().as_uri()}",
        ]


class _Paired:
    """Files whose rows are pairs, of which some may be wrong."""

    columns = ("mismatch_fraction", "hippa_top1_trusted", "ridge_top1_trusted")

    def __init__(self, inputs: Inputs) -> None:
        self._pairs, self.origin = read_pairs(**asdict(inputs), limited=True)
        self.names = inputs.names

    def run(self, model: str, outputs: Outputs, on_progress: OnProgress) -> Alignment:
        alignment = align(self._pairs.source, self._pairs.target, model, on_progress=on_progress)
        on_progress("comparing with other maps on held-out pairs")
        held_out, matching = held_out_quality(alignment, np.random.default_rng(0)), alignment.matching
        on_progress("writing the results")
        outputs.files[PAIRS_FILE] = report.pairs_csv(matching, self.origin)
        outputs.files[PAGE] = report.page(
            alignment, self.origin, held_out, self.names, self.origin.notes + matching.warnings
        )
        outputs.metrics["mismatch_fraction"] = matching.share
        for method, scores in (held_out.scores if held_out else {}).items():
            outputs.metrics |= {f"{method}_{name}": value for name, value in scores.items()}
        outputs.summary.append(
            f"Mismatched: about {matching.share:.1%} of {len(matching.pairs):,} pairs; "
            f"{matching.flagged.sum():,} flagged."
        )
        if held_out and held_out.favours_kernel:
            outputs.summary.append("A kernel map does clearly better on held-out pairs: try --model kernel.")
        return alignment


class _Unpaired:
    """Files whose order and ids pair nothing, except through a list of known pairs."""

    columns = ("reliable", "search_agreement", "partner_fraction")

    def __init__(self, inputs: Inputs) -> None:
        self._source, self._target = source, target = read_both_sides(
            inputs.source, inputs.target, inputs.id_column, True, inputs.source_column, inputs.target_column
        )
        origin, self._known, self.names = unjoined(source, target), None, inputs.names
        if inputs.pairs is not None:
            listed = listed_pairs(inputs.pairs, source, target, least=1)
            self._known = np.c_[listed.source_rows, listed.target_rows]
            origin = replace(origin, notes=listed.notes, skipped=listed.skipped)
        self.origin = with_readings(origin, source, target)

    def run(self, model: str, outputs: Outputs, on_progress: OnProgress) -> Alignment:
        source, target = self._source.values, self._target.values
        alignment = align_unpaired(source, target, model, known=self._known, on_progress=on_progress)
        matching = alignment.matching
        assert matching.unpaired is not None
        outputs.files[PAIRS_FILE] = report.partners_csv(matching, self.origin)
        outputs.files[PAGE] = report.unpaired_page(alignment, self.origin, self.names)
        values = matching.is_reliable, matching.unpaired.agreement, 1 - matching.share
        outputs.metrics |= dict(zip(self.columns, map(float, values), strict=True))
        outputs.summary.append(report.unpaired_verdict(matching))
        return alignment


def _adapter_files(alignment: Alignment, origin: Origin) -> dict[str, bytes]:
    names = {"source_columns": np.array(origin.source_names)} if origin.source_names else {}
    adapter = storage.to_bytes(alignment.map, alignment.details() | names)
    return {
        storage.ADAPTER_FILE: adapter,
        SKIPPED_FILE: report.skipped_csv(origin),
        **model_files(type(alignment.map), adapter),
    }

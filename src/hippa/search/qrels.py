"""Relevance judgements, as TREC and BEIR write them."""

import math
import re
from collections import defaultdict
from pathlib import Path

from hippa.errors import InputError
from hippa.formats.text import lines_of, open_text
from hippa.utils.csv_text import from_cell

FORMS = "Give TREC's 'query 0 document grade', or BEIR's 'query document grade' with tabs."


def read_qrels(name: str | Path) -> dict[str, dict[str, float]]:
    """Each query's grade for each judged document, by their ids."""
    path = Path(name).expanduser()
    if not path.is_file():
        raise InputError(f"The file {path.absolute()} was not found. Check the path of the qrels.")
    qrels: dict[str, dict[str, float]] = defaultdict(dict)
    try:
        with open_text(path) as file:
            lines = (
                (number, line.strip("\r\n ")) for number, line in enumerate(lines_of(file), 1) if line.strip()
            )
            for place, (number, line) in enumerate(lines):
                if (judgement := _parse(line)) is not None:
                    query, document, grade = judgement
                    qrels[query][document] = grade
                elif place or re.search(r"\d", line):  # The first line may be a header, which has no digits.
                    raise InputError(f"line {number} is {line[:60]!r}, which is no judgement. {FORMS}")
        if not qrels:
            raise InputError(f"it holds no judgements. {FORMS}")
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    return dict(qrels)


def _parse(line: str) -> tuple[str, str, float] | None:
    for separator in ("\t", "[ \t]+", "[,;]"):  # Between tabs, an id may have spaces in it.
        cells = [from_cell(cell.strip('"')) for cell in re.split(separator, line.rstrip("\t"))]
        if len(cells) in (3, 4):
            try:
                grade = float(cells[-1])
            except ValueError:
                continue
            return (cells[0], cells[-2], grade) if math.isfinite(grade) else None
    return None

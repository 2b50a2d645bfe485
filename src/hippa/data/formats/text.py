"""Text files' encodings, and numbers as people write them."""

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

import numpy as np

from hippa.data.formats.columns import Column, stack_rows
from hippa.errors import InputError

MAX_TEXT_BYTES = 2 * 2**30
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
NUMBER = re.compile(r"[-+−]?((\d[\d.,]*|[.,]\d+)([eE][-+−]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)
LIST = re.compile(r"(array\(|tensor\()?[\[({]\s*([-+−.\d]|np\.|nan)", re.IGNORECASE)
_MISSING = {"", "na", "n/a", "#n/a", "null", "none"}


@contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise InputError("text files are limited to 2 GB. Save it as .npy or Parquet.")
    with path.open("rb") as raw:
        head = raw.read(200)
    encoding = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        with path.open(encoding=encoding or "utf-8-sig", newline="") as file:
            yield file
    except UnicodeError as error:
        raise InputError(
            "it is not UTF-8 or UTF-16 text, and its code page is unknown. Save it as UTF-8."
        ) from error


def text_column(name: str | None, cells: np.ndarray) -> Column:
    """Numbers, bracketed vectors, or else text."""
    cells = np.strings.strip(cells)
    some = [cell for cell in cells[:: max(len(cells) // 50, 1)].tolist() if cell.lower() not in _MISSING]
    if some and sum(bool(LIST.match(cell) and cell[-1] in "])}") for cell in some) > len(some) / 2:
        return Column(
            name, cells, stack_rows([_vector(cell, row) for row, cell in enumerate(cells.tolist())], name)
        )
    if sum(bool(NUMBER.fullmatch(cell)) for cell in some) <= len(some) / 2:
        return Column(name, cells, None)
    try:
        return Column(name, cells, _numbers(cells, name))
    except InputError:
        if any(re.fullmatch(r"[-+−]?\d*[.,]\d+.*", cell) for cell in some):
            raise
        return Column(name, cells, None)  # Ids such as 17 and 17b.


def _numbers(cells: np.ndarray, name: str | None) -> np.ndarray:
    try:
        return cells.astype(np.float64)
    except ValueError:
        texts = [cell.replace("−", "-") for cell in cells.tolist()]
    where = f"column {name!r}" if name else "a column"
    commas = [text for text in texts if "," in text]
    if commas and (
        any("." in text for text in texts) or all(re.fullmatch(r"-?[1-9]\d{0,2}(,\d{3})+", t) for t in commas)
    ):
        raise InputError(
            f"in {where}, the comma of {commas[0]!r} could mark decimals or thousands. "
            "Save the numbers without thousands separators, and with decimal points."
        )
    numbers = np.empty(len(texts))
    for row, text in enumerate(texts):
        try:
            numbers[row] = np.nan if text.lower() in _MISSING else float(text.replace(",", "."))
        except ValueError as error:
            raise InputError(
                f"row {row} (counting from 0) of {where} is {text[:40]!r}, not a number. Mend or drop it."
            ) from error
    return numbers


def _vector(cell: str, row: int) -> np.ndarray:
    inside = (
        re.sub(r"np\.float\d+|^(array|tensor)|, *dtype=[\w.]+|[\[\](){}]", " ", cell)
        .replace("−", "-")
        .strip()
    )
    if "..." in inside:
        raise InputError(
            f"the vector in row {row} was shortened to '...' when it was saved. Save it with .tolist()."
        )
    # A comma between digits marks decimals only if something else parts the numbers.
    if ";" in inside or ("." not in inside and re.search(r"\d,\d\S*\s", inside)):
        inside = re.sub(r"(?<=\d),(?=\d)", ".", inside)
    try:
        return np.array(re.findall(r"[^\s,;]+", inside), dtype=np.float64)
    except ValueError as error:
        raise InputError(
            f"row {row} (counting from 0) is {cell[:40]!r}, not a list of numbers. Mend or drop it."
        ) from error

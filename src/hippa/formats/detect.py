"""The table of formats, and telling which one a file has. A new format is a reader and one entry here."""

import re
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from hippa.errors import InputError
from hippa.formats import arrays, arrow, listing, word_vectors
from hippa.formats.delimited import read_delimited
from hippa.formats.json_files import read_json
from hippa.formats.table import ReadOptions, Table
from hippa.formats.text import encoding_of

HEAD_BYTES = 4096  # Enough for every signature, and to tell text from binary.
# Text may have a stray control character. Binary numbers have about one in twenty bytes.
MAX_CONTROL_SHARE = 0.01


@dataclass(frozen=True)
class Format:
    """One file format."""

    name: str
    read: Callable[[Path, ReadOptions], Table]
    endings: tuple[str, ...] = ()
    signature: bytes | None = None  # A regular expression for the file's first bytes. It outranks an ending.
    is_ours: bool = False  # Whether the parser is ours. Any error of another's is taken for a damaged file.


def _read_torch(path: Path, options: ReadOptions) -> Table:
    from hippa.formats.torch_files import read_torch  # torch takes seconds to load.

    return read_torch(path, options)


NPZ = Format(".npz", arrays.read_npz, (".npz",))
TORCH = Format("torch", _read_torch, (".pt", ".pth"), rb"\x80.(\x95.{8})?\x8a\x0al\xfc\x9c")
VECS = Format("TEXMEX", arrays.read_vecs, tuple(arrays.VECS_TYPES), is_ours=True)
BIN = Format("DiskANN", arrays.read_bin, tuple(arrays.BIN_TYPES), is_ours=True)
JSON = Format("JSON", read_json, (".json", ".jsonl", ".ndjson"), is_ours=True)
CSV = Format("CSV", read_delimited, is_ours=True)
WORD_TEXT = Format("word2vec text", word_vectors.read_word_vector_text, is_ours=True)
WORD_BINARY = Format("binary word2vec", word_vectors.read_binary_word2vec, is_ours=True)
# The text formats after JSON are told by their content alone, since their endings mean little.
FORMATS = (
    Format(".npy", arrays.read_npy, (".npy",), rb"\x93NUMPY"),
    Format("safetensors", arrays.read_safetensors, (".safetensors",), rb'.{4}\0{4}\{"'),
    Format("Parquet", arrow.read_parquet, (".parquet", ".pq"), rb"PAR1\x15"),
    Format(
        "Arrow",
        arrow.read_arrow,
        (".arrow", ".arrows", ".feather"),
        rb"ARROW1|\xff{4}.{2}\0\0[\x04-\x14]\0\0\0",
    ),
    NPZ,
    TORCH,
    VECS,
    BIN,
    JSON,
    CSV,
    WORD_TEXT,
    WORD_BINARY,
)

_CONVERT = "Convert it with numpy.save('vectors.npy', {}).".format
_EXCEL = "it is a spreadsheet. Save the sheet as CSV."
# What is not worth reading, by its first bytes.
REFUSALS = {
    rb"version https://git-lfs": "it is only a Git LFS pointer. Run `git lfs pull` in its repository.",
    rb"\x89HDF": "it is HDF5. " + _CONVERT("h5py.File(PATH)[NAME][:]"),
    rb"\xd0\xcf\x11\xe0": _EXCEL,
    rb"SQLite format 3": "it is an SQLite database. Export the vectors as JSON or Parquet.",
    rb"\xba\x16\x4f\x2f": "it is a fastText model. Give the .vec file that fastText writes beside it.",
    rb"Ix[A-Z][\w].{2}\0\0|I[wH][A-Z]\w.{2}\0\0": "it is a FAISS index. "
    + _CONVERT("faiss.read_index(PATH).reconstruct_n()"),
    rb"FEA1": "it is the first version of Feather. Load it with pandas.read_feather, and save it again.",
    rb"MATLAB 5": "it is a MATLAB file. " + _CONVERT("scipy.io.loadmat(PATH)[NAME]"),
    rb"(?i)\s*<(!doctype )?html": "it is a web page, not the data. Download the raw file again.",
    rb"\x80[\x02-\x05][\x95c\]}(]": "it is a pickle, which could run code. If you trust it, load it yourself "
    "and save the vectors with numpy.save.",
    rb".{257}ustar|7z\xbc\xaf|Rar!\x1a": "it is a tar, 7z or rar archive. Unpack it first.",
}
BARE_NUMBERS = "it is binary, in no format that we know. Is it bare float32, as LASER writes? " + _CONVERT(
    "numpy.fromfile(PATH, 'float32').reshape(-1, DIMENSIONS)"
)


def head_of(path: Path) -> bytes:
    """The file's first bytes."""
    with path.open("rb") as file:
        return file.read(HEAD_BYTES)


def detect(path: Path) -> Format:
    """The format by the file's signature, or else by its ending, or else by its content."""
    head = head_of(path)
    if not head:
        raise InputError("it is empty, and so has no rows. Save it again.")
    by_ending = next((known for known in FORMATS if path.suffix.lower() in known.endings), None)
    for known in FORMATS:
        if known.signature and re.match(known.signature, head, re.DOTALL):
            return known
    if by_ending in (VECS, BIN) and not head.startswith(b"version "):  # They may begin with any bytes.
        return by_ending
    for signature, message in REFUSALS.items():
        if re.match(signature, head, re.DOTALL):
            raise InputError(message)
    return zipped_format(path) or by_ending or _by_content(path, head)


def detect_listing(path: Path) -> Format:
    """Like `detect`, for a table of ids, in whose text no vectors are to be sought."""
    found = detect(path)
    if found is JSON:
        return replace(found, read=listing.read_json_listing)
    return replace(CSV, read=listing.read_text_listing) if found in (CSV, WORD_TEXT) else found


def zipped_format(path: Path) -> Format | None:
    """NumPy's and torch's files are zip archives. So are spreadsheets, which are refused."""
    if not head_of(path).startswith(b"PK\x03\x04"):
        return None
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError, OSError) as error:
        raise InputError("it is not a whole zip archive. Is it cut short? Save it again.") from error
    if "[Content_Types].xml" in members or "mimetype" in members:
        raise InputError(_EXCEL)
    if any(member.endswith("/data.pkl") for member in members):
        return TORCH
    return NPZ if members and all(member.endswith(".npy") for member in members) else None


def _by_content(path: Path, head: bytes) -> Format:
    if word_vectors.is_binary_word2vec(head):
        return WORD_BINARY
    text = head.decode(encoding_of(head), errors="replace")
    if len(re.findall(r"[\0\x02-\x08\x0e-\x19]", text)) > max(1, MAX_CONTROL_SHARE * len(text)):
        if arrays.is_fvecs(path):
            return VECS
        if arrays.is_fbin(path):
            return BIN
        raise InputError(BARE_NUMBERS)
    if re.match(r'\s*(\{\s*"|\[\s*["{]|\[\s*\[[^\]]*,)', text):
        return JSON
    return WORD_TEXT if word_vectors.is_word_vector_text(path) else CSV

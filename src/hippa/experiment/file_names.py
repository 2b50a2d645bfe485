"""The names under which a run's manifest lists input files. They stay the same when the project moves.

A file is named from the folder of the user's modules (`weights.pt`), or else from the working directory
(`./data/train.npz`), or else by its absolute path. A glob pattern stands for all the files that it matches.
"""

import glob
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hippa.experiment.file_access import Reads
from hippa.tracking.manifest import ABSENT, Digests, Manifest
from hippa.utils.digests import digest_of_files, short_digest

MANY_FILES = 20  # More files than this from one folder get one pattern.


@dataclass(frozen=True)
class Places:
    """The folders from which files are named."""

    code_folders: Sequence[Path]
    working_dir: Path

    def name_of(self, path: Path) -> str:
        """The name of a file or a pattern."""
        for folder in self.code_folders:
            if path.is_relative_to(folder):
                return path.relative_to(folder).as_posix()
        if path.is_relative_to(self.working_dir):
            return f"./{path.relative_to(self.working_dir).as_posix()}"
        return path.as_posix()

    def files_named(self, name: str) -> list[Path]:
        """The files that have this name today, or match it."""
        for folder in [self.working_dir] if name.startswith(("./", "/")) else self.code_folders:
            if os.path.isfile(folder / name):
                return [folder / name]
            matches = [folder / match for match in sorted(glob.glob(name, root_dir=folder, recursive=True))]
            if files := list(filter(os.path.isfile, matches)):
                return files
        return []

    def digests(self, names: Sequence[str]) -> Digests:
        """The digests of those of the names that lead to readable files today."""
        digests = {}
        for name in names:
            files = [file for file in self.files_named(name) if os.access(file, os.R_OK)]
            if len(files) == 1 and name.endswith(".py"):
                digests[name] = source_digest(files[0].read_bytes())
            elif files:
                digests[name] = digest_of_files(files)
        return digests

    def on_disk(self, manifest: Manifest) -> Manifest:
        """Today's digests of the files that a run recorded, as far as they are on this machine."""
        return {
            group: self.digests([name for name, digest in files.items() if digest != ABSENT])
            for group, files in manifest.items()
        }


def source_digest(content: bytes) -> str:
    """Of a Python file. Line endings do not count, since git may change them on another machine."""
    return short_digest(content.replace(b"\r\n", b"\n"))


def files_and_patterns(reads: Reads, files: set[Path]) -> set[Path]:
    """The files, with one pattern for those that a search found, so that a new one is a change too."""
    found = set()
    for pattern in sorted(reads.glob_patterns):
        if matched := files.intersection(map(Path, glob.glob(str(pattern), recursive=True))):
            found.add(pattern)
            files = files - matched
    kinds = Counter((file.parent, file.suffix) for file in files)
    for file in files:
        top = file.parent
        while top in reads.listed_folders and top.parent in reads.listed_folders and top != top.parent:
            top = top.parent
        is_searched = top in reads.listed_folders and not reads.glob_patterns
        if is_searched or kinds[file.parent, file.suffix] > MANY_FILES:
            depth = len(file.parent.relative_to(top).parts)
            found.add(top / ("*/" * depth + f"*{file.suffix}"))
        else:
            found.add(file)
    return found

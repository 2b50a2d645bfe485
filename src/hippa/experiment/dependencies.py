"""What a user's parts depend on: their source files, their input files, and the packages they import."""

import json
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig

from hippa.experiment.file_access import Access, Reads, read_on_import, recording
from hippa.experiment.file_names import Places, files_and_patterns, source_digest
from hippa.experiment.source_files import SourceFile, forget_sources, is_local, sources_of
from hippa.tracking.manifest import Digests, Manifest, manifest_tags
from hippa.tracking.provenance import packages_tag
from hippa.tracking.setting import users_targets
from hippa.utils.paths import cache_folder

# The libraries for these formats open files unseen, so a name in the source must do as evidence.
NATIVE_FORMATS = {".h5", ".hdf5", ".nc", ".parquet", ".arrow", ".feather", ".safetensors", ".onnx"}
SYSTEM_FOLDERS = tuple(map(Path, ("/dev", "/etc", "/proc", "/sys")))
BOOKKEEPING_FOLDERS = {".git", "__pycache__"}
# A run keeps a copy of each source file up to this size, until it has this much in all.
MAX_SOURCE_BYTES, MAX_TOTAL_BYTES = 100_000, 1_000_000

# What this process has seen each module, `_target_` and config read. A part that keeps a file in memory
# reads it only in its first job, and the later ones depend on it all the same.
_seen: dict[object, Digests] = {}


class Dependencies:
    """Those of one job. A job with none of a user's parts has none.

    Parameters
    ----------
    values : mapping
        The job's config.
    known : Manifest
        What the check before the sweep found. That covers a file from which a part has made a cache.
    """

    def __init__(self, values: Mapping[str, Any], known: Manifest | None = None) -> None:
        self._nodes = {group: node for group, node in values.items() if users_targets({group: node})}
        self._known, self._access = known or {}, Access()
        self._manifest: Manifest = {group: {} for group in self._nodes}
        self._sources: dict[str, list[SourceFile]] = {}
        hydra = HydraConfig.get()
        self._working_dir = Path(hydra.runtime.cwd if hydra.job.chdir else os.getcwd())

    def watched(self) -> AbstractContextManager[None]:
        """For the blocks that import, build and run the parts."""
        return recording(self._access if self._nodes else None)

    def update(self) -> None:
        """Hash what has been read so far. A file keeps its first digest, whatever happens to it later."""
        with recording(None):
            for group, node in self._nodes.items():
                sources = self._sources[group] = sources_of(_code_named_in(group, node))
                code = {source.name: source_digest(source.content) for source in sources}
                self._manifest[group] = self._inputs(group) | code | self._manifest[group]

    def tags(self) -> dict[str, str]:
        """The run's manifest and package versions. A file that the job wrote is no input."""
        self.update()
        manifest = {}
        for group, files in self._manifest.items():
            written = set(map(self._places(group).name_of, self._access.written))
            files = self._known.get(group, {}) | files
            manifest[group] = {name: digest for name, digest in files.items() if name not in written}
        imports = {name for sources in self._sources.values() for one in sources for name in one.imports}
        return manifest_tags(manifest) | packages_tag({*imports, *users_targets(self._nodes)})

    def small_sources(self) -> dict[str, bytes]:
        """The contents of the local source files, by name, as far as they are small."""
        copies, room = {}, MAX_TOTAL_BYTES
        for source in sources_of(users_targets(self._nodes)):
            size = len(source.content)
            if is_local(source.path) and size <= min(MAX_SOURCE_BYTES, room):
                copies[source.name], room = source.content, room - size
        return copies

    def _inputs(self, group: str) -> Digests:
        node, sources, places = self._nodes[group], self._sources[group], self._places(group)
        built = self._digests(self._access.by_group[group], places)
        at_first = _seen.setdefault(json.dumps(node, default=str), built)
        of_target = _seen[node.get("_target_")] = _seen.get(node.get("_target_"), {}) | built
        found = (at_first | built) or dict(of_target)
        project = [*places.code_folders, places.working_dir]
        for source in sources:
            if source.path not in _seen:
                _seen[source.path] = self._digests(read_on_import[source.path], places)
            # During a solve, libraries also read caches of their own, such as that of `torch.compile`.
            later = self._digests(self._access.by_module[source.path], places, within=project)
            found |= _seen[source.path] | later
        named = _files_named(_strings_in(node), places, with_folders=True)
        in_source = _files_named((text for source in sources for text in source.strings), places)
        has_no_other_sign = group == "data" and not (found or named)
        named |= {file for file in in_source if has_no_other_sign or file.suffix in NATIVE_FORMATS}
        return self._digests(Reads(named), places) | found

    def _digests(self, reads: Reads, places: Places, within: list[Path] | None = None) -> Digests:
        files = set(filter(_may_be_input, reads.files - self._access.written))
        if within is not None:
            files = {file for file in files if any(map(file.is_relative_to, within))}
        # The source files have their own entries, and are no data that a search has found.
        modules = {file for file in files if file.suffix == ".py"}
        return places.digests(list(map(places.name_of, modules | files_and_patterns(reads, files - modules))))

    def _places(self, group: str) -> Places:
        roots = {source.root for source in self._sources[group] if is_local(source.path)}
        return Places(sorted(roots, reverse=True), self._working_dir)


def forget_dependencies() -> None:
    """Before a new command in this process, since the files may have changed."""
    forget_sources()
    _seen.clear()


def _strings_in(node: Any) -> Iterator[str]:
    if isinstance(node, str):
        yield node
    elif isinstance(node, dict | list):
        for item in node.values() if isinstance(node, dict) else node:
            yield from _strings_in(item)


def _code_named_in(group: str, node: Any) -> list[str]:
    """The `_target_`s, and other values that name something in a local module, such as a class to use."""
    names = users_targets({group: node})
    for text in _strings_in(node):
        module_name, _, attribute = text.rpartition(".")
        namespace = getattr(sys.modules.get(module_name), "__dict__", {})
        if attribute in namespace and namespace.get("__file__") and is_local(Path(namespace["__file__"])):
            names.append(text)
    return names


def _files_named(texts: Iterator[str], places: Places, with_folders: bool = False) -> set[Path]:
    """Those that exist. A folder stands for its files in native formats."""
    files = set()
    for text in filter(None, texts):
        for base in (places.working_dir, *places.code_folders):
            path = Path(os.path.abspath(base / os.path.expanduser(text)))
            if os.path.isfile(path):
                files.add(path)
                break
            if with_folders and os.path.isdir(path):
                files |= {file for file in path.glob("*") if file.suffix in NATIVE_FORMATS}
                break
    return {file for file in files if file.suffix != ".py"}


def _may_be_input(file: Path) -> bool:
    is_elsewhere = any(map(file.is_relative_to, (*SYSTEM_FOLDERS, cache_folder())))
    return not is_elsewhere and BOOKKEEPING_FOLDERS.isdisjoint(file.parts) and os.path.isfile(file)

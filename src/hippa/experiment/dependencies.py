"""What a user's parts depend on: their source files, their input files, and the packages they import."""

import json
import os
import sys
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig

from hippa.experiment.file_access import NATIVE_FORMATS, Access, Reads, read_on_import, recording
from hippa.experiment.file_names import Places, files_and_patterns, source_digest
from hippa.experiment.named_files import absent_files, named_files
from hippa.experiment.source_files import SourceFile, forget_sources, is_local, sources_of
from hippa.tracking.manifest import OVERFLOW, Digests, Manifest, manifest_tags
from hippa.tracking.provenance import packages_tag
from hippa.tracking.setting import users_targets
from hippa.utils.paths import cache_folder

SYSTEM_FOLDERS = tuple(map(Path, ("/etc", "/proc", "/sys")))
BOOKKEEPING_FOLDERS = {".git", "__pycache__"}
# A run keeps a copy of each source file up to this size, until it has this much in all.
MAX_SOURCE_BYTES, MAX_TOTAL_BYTES = 100_000, 1_000_000

# What this process has seen each module, `_target_` and config read. A part that keeps a file in memory
# reads it only in its first job, and the later ones depend on it all the same.
_read_by_module: dict[Path, Digests] = {}
_read_by_targets: dict[tuple[str, ...], Digests] = defaultdict(dict)
_read_by_config: dict[str, Digests] = {}


class Dependencies:
    """Collects the files and packages that the user's parts of one job depend on.

    Parameters
    ----------
    values : mapping
        The job's config.
    known : Manifest
        What the check before the sweep found. That covers a file from which a part has made a cache.
    """

    def __init__(self, values: Mapping[str, Any], known: Manifest | None = None) -> None:
        self._nodes = {group: node for group, node in values.items() if users_targets({group: node})}
        self._known, self._access = known or {}, Access({group: Reads() for group in self._nodes})
        self._manifest: Manifest = {group: {} for group in self._nodes}
        self._sources: dict[str, list[SourceFile]] = {}
        self._named: dict[str, set[str]] = {group: set() for group in self._nodes}
        self._started = time.time_ns()
        hydra = HydraConfig.get()
        self._working_dir = Path(hydra.runtime.cwd if hydra.job.chdir else os.getcwd())

    def watched(self) -> AbstractContextManager[None]:
        """Record file access in a block that imports, builds or runs the parts."""
        return recording(self._access if self._nodes else None)

    def update(self) -> None:
        """Hash what the parts need so far. A file keeps its first digest, whatever happens to it later."""
        with recording(None):
            for group, node in self._nodes.items():
                sources = self._sources[group] = sources_of(_code_named_in(group, node))
                code = {source.name: source_digest(source.content) for source in sources}
                opened = self._opened(group)
                self._manifest[group] = self._unopened(group, opened) | opened | code | self._manifest[group]

    def tags(self) -> dict[str, str]:
        """The run's manifest and package versions."""
        self.update()
        manifest = {}
        for group, files in self._manifest.items():
            files = self._known.get(group, {}) | files
            manifest[group] = {name: files[name] for name in files.keys() - self._outputs(group) - {OVERFLOW}}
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

    def _opened(self, group: str) -> Digests:
        """The files that the group's parts were seen to read, in this job or in an earlier one."""
        node, places = self._nodes[group], self._places(group)
        built = self._digests(group, self._access.by_group[group])
        at_first = _read_by_config.setdefault(json.dumps(node, default=str), built)
        by_any_config = _read_by_targets[tuple(users_targets({group: node}))]
        by_any_config |= built
        opened = (at_first | built) or dict(by_any_config)
        for path in (source.path for source in self._sources[group]):
            if path not in _read_by_module:
                _read_by_module[path] = self._digests(group, read_on_import[path])
            # During a solve, libraries also read caches of their own, such as that of `torch.compile`.
            project = [*places.code_folders, places.working_dir]
            opened |= _read_by_module[path] | self._digests(group, self._access.by_module[path], project)
        return opened

    def _unopened(self, group: str, opened: Digests) -> Digests:
        """The files that the parts name, and may have read unseen."""
        places = self._places(group)
        in_config = list(_strings_in(self._nodes[group]))
        in_source = [text for source in self._sources[group] for text in source.strings]
        found = self._of_named(group, in_config, opened)
        if not (opened or found):  # A module's strings may be meant for another of its parts.
            likely = [text for text in in_source if group == "data" or text.endswith(NATIVE_FORMATS)]
            found = self._of_named(group, likely, opened)
        return absent_files([*in_config, *in_source], places) | found

    def _of_named(self, group: str, texts: Iterable[str], opened: Digests) -> Digests:
        """The further files that the texts name, unless the job has written them."""
        places = self._places(group)
        names = [name for name in named_files(texts, places) if name not in opened]
        self._named[group].update(names)
        return places.digests([name for name in names if not self._is_new(name, places)])

    def _outputs(self, group: str) -> set[str]:
        """The files that the job wrote. Native code, as in `torch.save`, shows that only by their times."""
        places = self._places(group)
        written = set(map(places.name_of, self._access.written))
        # A data set's work ends once it is built, so a later change to its file is someone else's.
        named = self._named[group] - (self._manifest[group].keys() if group == "data" else set())
        return written | {name for name in named if self._is_new(name, places)}

    def _is_new(self, name: str, places: Places) -> bool:
        return any(file.stat().st_ctime_ns >= self._started for file in places.files_named(name))

    def _digests(self, group: str, reads: Reads, within: list[Path] | None = None) -> Digests:
        places = self._places(group)
        files = set(filter(_may_be_input, reads.files - self._access.written))
        if within is not None:
            files = {file for file in files if any(map(file.is_relative_to, within))}
        # The source files have their own entries, and are no data that a search has found.
        modules = {file for file in files if file.suffix == ".py"}
        found = modules | files_and_patterns(reads, files - modules)
        digests = places.digests(list(map(places.name_of, found)))
        unseen = [text for text in reads.arguments if Path(os.path.abspath(text)) not in reads.files]
        return digests | self._of_named(group, unseen, digests)

    def _places(self, group: str) -> Places:
        roots = {source.root for source in self._sources[group] if is_local(source.path)}
        return Places(sorted(roots, reverse=True), self._working_dir)


def forget_dependencies() -> None:
    """Clear what this process remembers, since the files may change between two commands."""
    forget_sources()
    for memory in (_read_by_module, _read_by_targets, _read_by_config):
        memory.clear()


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


def _may_be_input(file: Path) -> bool:
    is_elsewhere = any(map(file.is_relative_to, (*SYSTEM_FOLDERS, cache_folder())))
    return not is_elsewhere and BOOKKEEPING_FOLDERS.isdisjoint(file.parts) and os.path.isfile(file)

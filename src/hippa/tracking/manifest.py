"""A run's manifest: the files that a user's parts depend on, as tags. This module does not import MLflow."""

import json
from collections.abc import Mapping
from contextlib import suppress

from hippa.tracking.limits import MAX_TAG, valid_key
from hippa.tracking.record import MANIFEST_PREFIX
from hippa.utils.digests import short_digest

Digests = dict[str, str]  # By the name of a file, or by a pattern that stands for many.
Manifest = dict[str, Digests]  # By config group.

ABSENT = "absent"  # The digest of a file that a part names, and that did not exist.
OVERFLOW = "further files"  # One entry for all that a tag has no room for.


def manifest_tags(manifest: Manifest) -> dict[str, str]:
    """A tag for each group, which holds JSON."""
    return {valid_key(MANIFEST_PREFIX + group): _fitted(files) for group, files in manifest.items()}


def manifest_in(tags: Mapping[str, str]) -> Manifest:
    """What `manifest_tags` wrote. A tag that someone has edited into something else is skipped."""
    manifest = {}
    for key in sorted(key for key in tags if key.startswith(MANIFEST_PREFIX)):
        with suppress(ValueError, AttributeError):
            manifest[key.removeprefix(MANIFEST_PREFIX)] = {
                name: str(digest) for name, digest in json.loads(tags[key]).items()
            }
    return manifest


def _fitted(files: Digests) -> str:
    entries, kept = sorted(files.items()), len(files)
    text = json.dumps(dict(entries))
    while len(text) > MAX_TAG:
        kept = kept * 3 // 4
        rest = short_digest(json.dumps(entries[kept:]).encode())
        text = json.dumps(dict(entries[:kept]) | {OVERFLOW: rest})
    return text

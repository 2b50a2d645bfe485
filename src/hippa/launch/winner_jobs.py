"""The jobs of a study with `study.winners`: each of the sweeper's jobs, once for each winner.

Winners need not form a grid, since each method has keys of its own.
"""

import json
from collections.abc import Sequence
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString

from hippa.experiment.presets import OPTION_GROUPS
from hippa.experiment.saved_config import literal
from hippa.experiment.winners import Entry

Overrides = Sequence[str]
WORDS = ("null", "true", "false", "inf", "nan")  # Hydra reads these as values, unless they are quoted.


def jobs_of_winners(jobs: Sequence[Overrides], entries: Sequence[Entry]) -> list[Overrides]:
    """A job that names a method or a condition gets only those winners. One that names another still runs."""
    parser, expanded = OverridesParser.create(), []
    for job in jobs:
        given = {override.key_or_group: override.value() for override in parser.parse_overrides(list(job))}
        conflicts = [
            [key for key in entry.where if given.get(key, entry.where[key]) != entry.where[key]]
            for entry in entries
        ]
        fewest = min(map(len, conflicts))
        for entry, keys in zip(entries, conflicts, strict=True):
            if len(keys) == fewest:
                # What belongs to a winner's optimizer does not apply to another.
                parents = tuple(f"{key}{mark}" for key in keys for mark in "./")
                where = [key for key in entry.where if key not in given and not key.startswith(parents)]
                expanded.append((*(as_override(key, entry.where[key]) for key in where), *job))
    return list(dict.fromkeys(expanded))


def as_override(key: str, value: Any) -> str:
    """In Hydra's grammar. The key is a group, or else may be one that the config does not have yet."""
    if key.partition("/")[0] in OPTION_GROUPS:
        return f"{key}={as_text(value)}"
    return f"++{key}={as_text(value)}"


def as_text(value: Any) -> str:
    """A value in Hydra's grammar."""
    if isinstance(value, list):
        return f"[{','.join(map(as_text, value))}]"
    if not isinstance(value, str):
        return json.dumps(value)
    is_plain = value.isascii() and value.isidentifier() and value.lower() not in WORDS
    return value if is_plain else QuotedString(literal(value), Quote.single).with_quotes()

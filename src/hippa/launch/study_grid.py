"""`study.only`: the part of a study's grid that is worth running.

`study.only.weighting.trimmed: {loss: mse}` runs that weighting with one of the study's losses, and any
other with all of them. A swept key, such as `data.condition`, may stand for a group. The command line beats a
study, so a rule ends once `loss` is given there.
"""

import json
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from hippa.errors import InputError, suggestion

Overrides = Sequence[str]
FORM = "study.only needs the form {GROUP: {OPTION: {OTHER_GROUP: OTHER_OPTION}}}."


class _Rule(NamedTuple):
    """Where `group` is `option`, `other_group` must be `other_option`."""

    group: str
    option: str
    other_group: str
    other_option: str


def wanted_jobs(jobs: Sequence[Overrides], only: Any, given_keys: Collection[str]) -> list[Overrides]:
    """The jobs that the rules allow. `given_keys` are those of the command line."""
    choices = [dict(override.partition("=")[::2] for override in job) for job in jobs]
    rules = [rule for rule in _rules(only) if rule.other_group not in given_keys]
    for rule in rules:
        _check(rule, choices, is_group_given=rule.group in given_keys)
    return [job for job, chosen in zip(jobs, choices, strict=True) if _is_allowed(chosen, rules)]


def _rules(only: Any) -> list[_Rule]:
    return [
        _Rule(group, option, other_group, _as_written(other_option))
        for group, options in _entries(only)
        for option, others in _entries(options)
        for other_group, other_option in _entries(others)
    ]


def _entries(node: Any) -> list[tuple[str, Any]]:
    if not isinstance(node, dict):
        raise InputError(FORM)
    return [(str(key), value) for key, value in node.items()]


def _as_written(option: Any) -> str:
    """As a sweep's override has it."""
    if isinstance(option, dict | list):
        raise InputError(FORM)
    return option if isinstance(option, str) else json.dumps(option)


def _check(rule: _Rule, choices: list[dict[str, str]], is_group_given: bool) -> None:
    named = [(rule.other_group, rule.other_option), *([] if is_group_given else [(rule.group, rule.option)])]
    for group, option in named:
        swept = {chosen[group] for chosen in choices if group in chosen}
        if option not in swept:
            hint = suggestion(option, swept)
            raise InputError(f"study.only names {group}={option}, which the study does not sweep. {hint}")


def _is_allowed(chosen: dict[str, str], rules: list[_Rule]) -> bool:
    applying = [rule for rule in rules if chosen.get(rule.group) == rule.option]
    return all(chosen.get(rule.other_group) == rule.other_option for rule in applying)

"""Finding every cell's mistakes before the first job starts."""

from collections import defaultdict
from collections.abc import Sequence

from hippa.errors import InputError, whole
from hippa.experiment.pipeline import assemble
from hippa.experiment.plan import Cell

REQUIRED = (
    "data corruption loss problem optimizer seed dtype device threads "
    "stop.rel_error tracking.uri tracking.experiment"
)


def preflight(cells: Sequence[Cell]) -> None:
    """Build one trial of each setting, with its data, and raise all that is wrong as one message."""
    mistakes: dict[str, list[str]] = defaultdict(list)
    built = set()
    for cell in cells:
        try:
            _require_keys(cell)
            whole("seed", cell.config["seed"], 0)
            if cell.setting not in built:
                built.add(cell.setting)
                if cell.config["threads"] is not None:
                    whole("threads", cell.config["threads"])
                assemble(cell.config)
        except InputError as error:
            mistakes[str(error)].append(cell.setting)
    lines = [
        message + ("" if set(settings) == built else f" [{listed(settings)}]")
        for message, settings in mistakes.items()
    ]
    if lines:
        raise InputError("\n".join(lines) + ("\nNo job was started." if len(cells) > 1 else ""))


def listed(names: Sequence[str]) -> str:
    return names[0] + (f" and {len(names) - 1} more" if len(names) > 1 else "")


def _require_keys(cell: Cell) -> None:
    for key in REQUIRED.split():
        group, _, option = key.partition(".")
        node = cell.config.get(group)
        if group not in cell.config or (option and not (isinstance(node, dict) and option in node)):
            raise InputError(f"The config has no {key}. Give it a value, and do not delete it.")

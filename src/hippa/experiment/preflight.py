"""Finding every cell's mistakes before the first job starts."""

from collections import defaultdict
from collections.abc import Sequence

from hippa.errors import InputError, summary_of, whole
from hippa.experiment.pipeline import assemble
from hippa.experiment.plan import Cell

REQUIRED = (
    "data corruption loss problem optimizer seed dtype device threads "
    "stop.rel_error tracking.uri tracking.experiment"
)


def preflight(cells: Sequence[Cell]) -> dict[str, str]:
    """Build one trial of each setting, with its data, and raise all that is wrong as one message.

    Returns the digest of each setting's input files.
    """
    mistakes: dict[str, list[str]] = defaultdict(list)
    digests: dict[str, str] = {}
    for cell in cells:
        try:
            _require_keys(cell)
            if not isinstance(cell.config.get("resume", False), bool):
                raise InputError("resume must be true or false.")
            if cell.config["tracking"]["uri"] != cells[0].config["tracking"]["uri"]:
                raise InputError("A sweep has one store. Give tracking.uri one value.")
            if cell.config["tracking"]["experiment"] in (None, ""):
                raise InputError("tracking.experiment is empty. Give it a name.")
            whole("seed", cell.config["seed"], 0)
            if cell.setting not in digests:
                digests[cell.setting] = ""
                if cell.config["threads"] is not None:
                    whole("threads", cell.config["threads"])
                if origin := assemble(cell.config).data.origin:
                    digests[cell.setting] = origin.digest
        except Exception as error:  # A user's own part may raise anything.
            mistakes[summary_of(error)].append(cell.setting)
    lines = [
        message + ("" if set(settings) == {cell.setting for cell in cells} else f" [{listed(settings)}]")
        for message, settings in mistakes.items()
    ]
    if lines:
        raise InputError("\n".join(lines) + ("\nNo job was started." if len(cells) > 1 else ""))
    return digests


def listed(names: Sequence[str]) -> str:
    return names[0] + (f" and {len(names) - 1} more" if len(names) > 1 else "")


def _require_keys(cell: Cell) -> None:
    for key in REQUIRED.split():
        group, _, option = key.partition(".")
        node = cell.config.get(group)
        if group not in cell.config or (option and not (isinstance(node, dict) and option in node)):
            raise InputError(f"The config has no {key}. Give it a value, and do not delete it.")

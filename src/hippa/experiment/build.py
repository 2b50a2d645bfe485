"""From a config group's node to its object."""

import inspect
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate

from hippa.errors import InputError, suggestion


def target_of(group: str, node: dict[str, Any]) -> tuple[Any, Collection[str]]:
    """What the node's `_target_` names, and its arguments."""
    with _blamed_on(group):
        target = instantiate({"_target_": node["_target_"], "_partial_": True}).func
    return target, inspect.signature(target).parameters


def build(group: str, node: dict[str, Any], /, **offered: Any) -> Any:
    """Call a group's `_target_` with its keys, and with those of `offered` that it names."""
    with _blamed_on(group):
        if "_target_" not in node:
            raise InputError(f"This option takes no keys, and got {', '.join(node)}. Choose another option.")
        for key in node.keys() & offered.keys():
            raise InputError(f"The run itself supplies {key!r}. Remove that key.")
        # Text goes round Hydra, which would interpolate a path with "${" in it a second time.
        texts = {
            key: value for key, value in node.items() if isinstance(value, str) and not key.startswith("_")
        }
        others = {key: value for key, value in node.items() if key not in texts}
        factory = instantiate({**others, "_partial_": True}, _convert_="all")
        signature = inspect.signature(factory.func)
        arguments = texts | {key: value for key, value in offered.items() if key in signature.parameters}
        takes_any = any(part.kind is part.VAR_KEYWORD for part in signature.parameters.values())
        for key in () if takes_any else {*texts, *factory.keywords} - set(signature.parameters):
            known = set(signature.parameters) - set(offered)
            raise InputError(f"There is no key {key!r}. {suggestion(key, known)}")
        try:
            signature.bind(**factory.keywords, **arguments)
        except TypeError as error:
            raise InputError(f"{error}. See its keys with `--cfg job`.") from error
        return factory(**arguments)


@contextmanager
def _blamed_on(group: str) -> Iterator[None]:
    try:
        yield
    except InstantiationException as error:
        cause = (
            error.__cause__
            if isinstance(error.__cause__, InputError | TypeError)
            else str(error).splitlines()[0]
        )
        raise InputError(f"{group}: {cause}") from error
    except InputError as error:
        raise InputError(f"{group}: {error}") from error

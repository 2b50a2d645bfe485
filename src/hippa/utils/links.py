"""The functions that follow the weights in a generalized linear model. Each takes an array or a tensor."""

from collections.abc import Callable
from typing import Any

from scipy.special import expit

from hippa.errors import InputError, suggestion

LEAK = 0.1  # The leaky ReLU's slope below zero.

LINKS: dict[str, Callable[[Any], Any]] = {
    "identity": lambda z: z,
    "square": lambda z: z * z,
    "relu": lambda z: z.clip(0),
    "leaky_relu": lambda z: LEAK * z + (1 - LEAK) * z.clip(0),
    "logistic": lambda z: z.sigmoid() if hasattr(z, "sigmoid") else expit(z),
}


def link_named(name: str) -> Callable[[Any], Any]:
    """Raises `InputError` for a name that is not one of `LINKS`."""
    if name not in LINKS:
        raise InputError(f"There is no link {name!r}. {suggestion(str(name), LINKS)}")
    return LINKS[name]

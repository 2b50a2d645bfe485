"""Robust learning with inexact high-order proximal-point methods."""

from importlib import import_module
from types import ModuleType

__all__ = ["losses"]


def __getattr__(name: str) -> ModuleType:
    # On first use, so that commands which need no torch do not wait for it.
    if name in __all__:
        return import_module(f"hippa.{name}")
    raise AttributeError(f"module 'hippa' has no attribute {name!r}")

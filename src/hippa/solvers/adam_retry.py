"""Keeps the `_target_` in configs saved by version 0.1 working."""

from hippa.solvers.inner.torch_optimizer import AdamWithRetries

__all__ = ["AdamWithRetries"]

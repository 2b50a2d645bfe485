"""Keeps the `_target_` in configs saved by version 0.1 working."""

from hippa.solvers.inner.reweighted import ReweightedLeastSquares

__all__ = ["ReweightedLeastSquares"]

"""Paired features: generators, file readers and corruptions."""

from hippa.data.pairs import Pairs, hold_out

__all__ = ["Pairs", "hold_out"]

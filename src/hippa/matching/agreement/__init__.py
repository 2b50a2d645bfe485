"""Judging given pairs by how much better they agree than shuffled ones do."""

from hippa.matching.agreement.matcher import agreement

__all__ = ["agreement"]

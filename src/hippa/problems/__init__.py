"""Objectives: a value, a subgradient, and a least-squares majorizer where there is one."""

from hippa.problems.distillation import Distillation

__all__ = ["Distillation"]

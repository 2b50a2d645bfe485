"""Objectives on paired rows. `hippa.minimize(problem, problem.start())` solves one."""

from hippa.problems.distillation import Distillation
from hippa.problems.power import LAD, MatrixSensing, MultiTask
from hippa.problems.stitching import Stitching, StitchingPerSample

__all__ = ["LAD", "Distillation", "MatrixSensing", "MultiTask", "Stitching", "StitchingPerSample"]

"""Objectives: a value, a subgradient, and a least-squares majorizer where there is one."""

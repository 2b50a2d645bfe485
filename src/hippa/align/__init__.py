"""Aligning two sets of vectors with no config: a matcher, and then a model's direct fit."""

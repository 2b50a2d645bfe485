"""Vectors in the files that people have."""

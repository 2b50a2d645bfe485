"""Aligning two sets of vectors when some pairs are wrong. `alignment.align` is the way in."""

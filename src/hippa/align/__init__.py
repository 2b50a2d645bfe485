"""Aligning real embeddings when some pairs are wrong. All of this is ours, not the paper's."""

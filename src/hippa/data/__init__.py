"""Paired features: generators, file readers and corruptions."""

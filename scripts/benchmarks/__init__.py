"""The sections of `scripts/benchmark.py`. Each has `measure(args)`, which yields its lines."""

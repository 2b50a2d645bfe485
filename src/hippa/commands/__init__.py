"""One file for each command of `hippa`. Each has a `run` that takes the parsed arguments."""

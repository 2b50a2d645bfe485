"""Studies: which jobs they run, what came of each run, and how methods compare.

`hippa report`, `hippa select`, `resume` and the DataFrames all ask this package, so they cannot disagree.
It imports neither Hydra, MLflow nor matplotlib.
"""

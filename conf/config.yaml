# With no overrides: the paper's optimizer comparison (Table 3), solved by our fast solver.
defaults:
  - _self_
  - corruption: none  # an option may choose another for a group above it
  - data: synthetic
  - weighting: none
  - loss: sqc
  - problem: distillation
  - optimizer: hippa
  - experiment: null
  - override hydra/launcher: joblib
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0
resume: false  # true: skip the cells that already have a finished run
dtype: float32
device: cpu
threads: null  # null: one for each job of a sweep, all for a single run

stop:
  rel_error: 1.0e-4  # applies where the true map is known; null: no target

tracking:
  uri: null  # null: MLFLOW_TRACKING_URI, or else mlruns/mlflow.db
  experiment: hippa
  spool: null  # where results wait to be sent; null: beside the database, or else in ~/.local/state/hippa

hydra:
  output_subdir: null
  job:
    chdir: false

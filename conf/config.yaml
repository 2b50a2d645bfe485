# With no overrides: the paper's optimizer comparison (Table 3), solved by our fast solver.
defaults:
  - platform
  - _self_
  - corruption: none  # an option may choose another for a group above it
  - data: synthetic
  - weighting: none
  - model: affine
  - loss: sqc
  - problem: distillation
  - optimizer: hippa
  - experiment: null

seed: 0
dtype: float32
device: cpu
threads: null  # null: one for each job of a sweep, all for a single run
batch_size: null  # for the first-order optimizers; null: all the rows in every step

stop:
  rel_error: 1.0e-4  # applies where the true map is known; null: no target
  max_seconds: null  # for the solve, by the wall clock; null: no limit

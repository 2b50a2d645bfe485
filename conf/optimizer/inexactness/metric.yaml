defaults:
  - _self_
  - schedule: geometric

_target_: hippa.solvers.MetricRule
max_inner_steps: 200
modulus: null  # of strong convexity; null: the problem's exact step

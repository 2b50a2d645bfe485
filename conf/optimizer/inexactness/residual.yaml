defaults:
  - _self_
  - schedule: geometric

_target_: hippa.solvers.ResidualRule
max_inner_steps: 200

defaults:
  - _self_
  - schedule: geometric

_target_: hippa.solvers.ModelGapRule
max_inner_steps: 200
certify: true  # where the problem has a certificate

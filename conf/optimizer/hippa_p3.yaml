defaults:
  - _self_
  - inner: adam
  - inexactness: null

_target_: hippa.solvers.proximal.ProximalPoint
p: 3.0
beta: 30.0
max_steps: 80

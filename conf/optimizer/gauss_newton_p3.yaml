# Gauss-Newton steps at a constant beta, as the paper's theory assumes.
defaults:
  - _self_
  - inner: gauss_newton
  - inexactness: null

_target_: hippa.solvers.proximal.ProximalPoint
p: 3.0
beta: 1.0
max_steps: 500

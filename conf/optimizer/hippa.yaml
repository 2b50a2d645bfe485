_target_: hippa.solvers.proximal.ProximalPoint
p: 3.0
beta: null  # the first and smallest beta; null: from the problem's scale
beta_growth: 10.0
beta_max: null  # null: 1e30 times the first
max_steps: 500
tolerance: null  # relative change at which to stop; null: the dtype's precision
inner:
  _target_: hippa.solvers.reweighted.ReweightedLeastSquares
  extrapolate: true

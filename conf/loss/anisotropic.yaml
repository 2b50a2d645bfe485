_target_: hippa.losses.Anisotropic.calibrated
tau: null  # null: a quantile of the initial residual norms
quantile: 0.7
mu: null  # null: mu_tau / tau
mu_tau: 0.05
q:
  _target_: hippa.losses.DiagonalWeight
  top: 2.0

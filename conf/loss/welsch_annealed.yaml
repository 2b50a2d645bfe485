_target_: hippa.losses.annealed.AnnealedWelsch
scale: null  # the first stage's; null: a quantile of the initial residual norms
quantile: 0.5
floor_quantile: 0.05  # of the current residual norms: the scale stays above it
stages: 12  # at most

_target_: hippa.losses.Huber.calibrated
scale: null  # null: a quantile of the initial residual norms
quantile: 0.5

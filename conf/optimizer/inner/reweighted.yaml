_target_: hippa.solvers.ReweightedLeastSquares
extrapolate: true
steps: 1

_target_: hippa.solvers.GaussNewton
extrapolate: true
steps: 1

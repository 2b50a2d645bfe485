_target_: hippa.solvers.QuasiNewton
steps: 20
history: null  # null: 20 pairs, then the whole BFGS matrix if that is slow and the problem small

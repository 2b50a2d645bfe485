_target_: hippa.solvers.Geometric
first: null  # null: from the problem's scale
ratio: 0.25

_target_: hippa.solvers.Superlinear
first: null  # null: from the problem's scale
delta: 0.5

_target_: hippa.solvers.Summable
first: null  # null: from the problem's scale
exponent: 2.0

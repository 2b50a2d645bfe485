_target_: hippa.solvers.tolerances.Zero

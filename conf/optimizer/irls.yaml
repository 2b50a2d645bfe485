_target_: hippa.solvers.baselines.IRLS
max_steps: 500

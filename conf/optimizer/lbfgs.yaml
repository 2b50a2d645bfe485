_target_: hippa.solvers.baselines.LBFGS
lr: 1.0
history_size: 10
max_steps: 2000

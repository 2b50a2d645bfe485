_target_: hippa.solvers.baselines.CosineAdam
lr: 0.03
max_steps: 200

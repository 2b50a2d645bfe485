_target_: hippa.solvers.direct.Subgradient
lr: 0.3
max_steps: 2000

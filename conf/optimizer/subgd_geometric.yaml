_target_: hippa.solvers.baselines.GeometricSubgradient
lr: 5.0  # the first step's length
decay: 0.8
max_steps: 2000

_target_: hippa.solvers.direct.Adam
lr: 1.0e-3
max_steps: 2000

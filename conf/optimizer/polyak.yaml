_target_: hippa.solvers.polyak.Polyak
lr: 1.0  # times Polyak's step
optimum: null  # the objective's least value; null: an oracle gives its value at the true map
max_steps: 2000

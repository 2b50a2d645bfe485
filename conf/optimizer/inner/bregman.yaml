_target_: hippa.solvers.BregmanGradient
steps: 20

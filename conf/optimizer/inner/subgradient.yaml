_target_: hippa.solvers.DecayingSubgradient
steps: 25
decay: 0.85

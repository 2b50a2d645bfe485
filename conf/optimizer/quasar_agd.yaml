_target_: hippa.solvers.quasar_agd.QuasarAGD
kappa: 1.0  # the assumed constant of quasar-convexity, in (0, 1]
gamma: 0.0  # that of strong quasar-convexity; 0 assumes none
max_steps: 1000

_target_: hippa.solvers.proximal.ProximalPoint
p: 3.0
beta: 30.0
max_steps: 80
inner:
  _target_: hippa.solvers.adam_retry.AdamWithRetries
  lr: 3.0e-3
  steps: 25
  retries: 5

_target_: hippa.solvers.AdamWithRetries
lr: 3.0e-3
steps: 25
retries: 5

_target_: hippa.solvers.TorchOptimizer
optimizer: RMSprop  # any class in torch.optim; add its options with +optimizer.inner.NAME=
lr: 3.0e-3
steps: 25
retries: 5

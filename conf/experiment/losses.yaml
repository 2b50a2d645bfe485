# @package _global_
# The paper's Tables 1 and 2. The start, learning rate and step count are inferred.
defaults:
  - override /optimizer: adam

tracking:
  experiment: losses
stop:
  rel_error: null

study:
  presets:
    data:
      synthetic: {start_scale: 0.0}
    loss:
      sqc: {quantile: 0.8, mu_tau: 0.2}
    optimizer:
      adam: {lr: 1.0e-2, max_steps: 200}

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: range(104,124)
      loss: sqc,welsch,cauchy,pseudo_huber,huber,mse
      corruption.ratio: 0.0,0.2,0.5

# @package _global_
defaults:
  - override /loss: none

problem:
  _target_: hippa.problems.LAD
  theta: 0.5
  intercept: null  # null: only on real data

study:
  presets:
    data:
      synthetic: {target_dim: 1}
    optimizer:
      subgd: {lr: 0.01}  # the objective is a sum, far steeper than the paper's mean

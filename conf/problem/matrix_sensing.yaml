# @package _global_
defaults:
  - override /data: sensing
  - override /loss: none

problem:
  _target_: hippa.problems.MatrixSensing
  theta: 0.5
  intercept: null  # null: only on real data

study:
  presets:
    optimizer:
      subgd: {lr: 0.01}  # the objective is a sum, far steeper than the paper's mean

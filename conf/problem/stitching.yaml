# @package _global_
defaults:
  - override /loss: anisotropic

problem:
  _target_: hippa.problems.Stitching
  intercept: true

study:
  presets:
    data:
      synthetic: {bias_scale: 0.1}
    optimizer:
      subgd: {lr: 0.01}  # the objective is a sum, far steeper than the paper's mean

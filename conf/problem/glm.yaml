# @package _global_
defaults:
  - override /data: glm

problem:
  _target_: hippa.problems.GLM
  link: leaky_relu  # or relu, or logistic
  intercept: null  # null: only on real data

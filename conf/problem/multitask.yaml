# @package _global_
defaults:
  - override /loss: none

problem:
  _target_: hippa.problems.MultiTask
  theta: 0.5
  intercept: null  # null: only on real data

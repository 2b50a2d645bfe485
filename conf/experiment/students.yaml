# @package _global_
# A neural student on the digits' pixels. The paper has no such experiment, and its theory does not cover one.
defaults:
  - override /data: digits_pixels
  - override /model: mlp

tracking:
  experiment: students

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: range(3)
      loss: sqc,huber,mse
      optimizer: hippa,adam
      corruption: replacement
      corruption.ratio: 0.0,0.5,0.7

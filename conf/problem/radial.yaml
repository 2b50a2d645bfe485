# @package _global_
defaults:
  - override /corruption: none

problem:
  _target_: hippa.problems.radial.Radial

study:
  presets:
    data:
      synthetic: {rows: 20, source_dim: 4, target_dim: 1, start_scale: 1.0}

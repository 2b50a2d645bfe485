# @package _global_
defaults:
  - override /loss: anisotropic

problem:
  _target_: hippa.problems.StitchingPerSample
  intercept: true
  ridge: null  # null: cross-validated on real data, 0 where the true map is known

study:
  presets:
    data:
      synthetic: {bias_scale: 0.1}

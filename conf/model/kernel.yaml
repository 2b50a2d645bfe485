# @package _global_
model:
  _target_: hippa.models.kernel.Kernel

study:
  presets:
    optimizer:  # a step builds a Gram matrix of up to 3000 landmarks, and the map settles in a few
      hippa: {max_steps: 10}
      irls: {max_steps: 10}

# @package _global_
model:
  _target_: hippa.networks.CNN
  channels: [8, 16]
  image_shape: null  # [channels, height, width]; null: a grey square

study:
  presets:
    optimizer:
      hippa: {max_steps: 100}  # about 2000 evaluations, as the other optimizers have

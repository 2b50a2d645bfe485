# @package _global_
model:
  _target_: hippa.networks.MLP
  hidden: null  # the layers' widths; null: one, as wide as the wider side

study:
  presets:
    optimizer:
      hippa: {max_steps: 100}  # about 2000 evaluations, as the other optimizers have

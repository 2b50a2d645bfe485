# @package _global_
defaults:
  - override /corruption: replacement

data:
  _target_: hippa.data.measurements.measurements
  link: square
  rows: 1000
  source_dim: 100
  condition: 1.0  # the sources' spread along their first principal axis, over that along their last
  noise: null  # standard deviation of the noise on each entry of the targets; null: none
  start_error: null  # start at this relative error; null: the problem's own start, which never sees the truth
  val_share: null  # the share of the training pairs that is set aside for tuning; null: none

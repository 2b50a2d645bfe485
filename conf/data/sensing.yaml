# @package _global_
defaults:
  - override /corruption: replacement

data:
  _target_: hippa.data.sensing.sensing
  rows: 2000
  height: 10
  width: 12
  rank: 2
  noise: null  # standard deviation of the noise on each measurement; null: none
  condition: null  # the true matrix's largest singular value over its smallest; null: that of Gaussian factors
  start_error: null  # start at this relative error; null: the problem's own start, which never sees the truth
  val_share: null  # the share of the training pairs that is set aside for tuning; null: none

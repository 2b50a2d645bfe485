# @package _global_
defaults:
  - override /corruption: replacement

data:
  _target_: hippa.data.digits.digits
  test_share: 0.2

# @package _global_
defaults:
  - override /corruption: replacement

data:
  _target_: hippa.data.digits.digits_pixels
  test_share: 0.2

# @package _global_
# Eight candidates for each method of `experiment=nonlinear`, on a seed that no other study reports.
defaults:
  - shared/nonlinear@_global_
  - _self_

tracking:
  experiment: nonlinear_tuning

study:
  candidate: 0

hydra:
  sweeper:
    params:
      seed: 1000
      optimizer: hippa,polyak,quasar_agd,adam,lbfgs,hippa_p3
      study.candidate: range(8)

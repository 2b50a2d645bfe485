# @package _global_
defaults:
  - override /data: sensing

problem:
  _target_: hippa.problems.FactorizedSensing
  rank: ${oc.select:data.rank,null}
  height: ${oc.select:data.height,null}  # of the matrix that a source row holds

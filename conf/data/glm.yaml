# @package _global_
defaults:
  - phase_retrieval

data:
  link: ${oc.select:problem.link,leaky_relu}
  source_dim: 25
  target_dim: 4

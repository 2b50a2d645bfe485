# @package _global_
# The appendix's three problems, which are not Lipschitz at their solutions. No optimizer is tuned to them.
tracking:
  experiment: appendix

stop:
  rel_error: 1.0e-6
dtype: float64

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: range(3)
      problem: lad,multitask,matrix_sensing
      optimizer: hippa,irls,lbfgs,subgd_geometric,hippa_p3
      corruption.ratio: 0.0,0.2

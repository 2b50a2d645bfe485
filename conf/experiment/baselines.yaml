# @package _global_
# Written by: hippa select --experiment tuning --by grad_evals --out conf --name baselines --seeds 'range(104,124)'
tracking:
  experiment: baselines

study:
  tuning_seeds: [1000, 1001]
  presets:
    optimizer:
      adam: {lr: 0.0005}
      adam_cosine: {lr: 0.02, max_steps: 150}
      hippa: {p: 3.0, beta_growth: 2.0}
      hippa_p1_5: {beta: 300.0, inner.lr: 0.003}
      hippa_p2: {beta: 30.0, inner.lr: 0.003}
      hippa_p3: {beta: 300.0, inner.lr: 0.003}
      irls: {}
      lbfgs: {history_size: 1, lr: 0.5}
      subgd: {lr: 0.2}
      subgd_geometric: {decay: 0.5, lr: 16.0}

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: range(104,124)
      optimizer: adam,adam_cosine,hippa,hippa_p1_5,hippa_p2,hippa_p3,irls,lbfgs,subgd,subgd_geometric

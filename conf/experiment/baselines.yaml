# @package _global_
# Every method at the candidate that `hippa select --experiment tuning --by grad_evals` chooses.
# They stand here as presets, since those are released keys.
tracking:
  experiment: baselines

study:
  presets:
    optimizer:
      hippa: {p: 3.0, beta_growth: 2.0}
      lbfgs: {lr: 0.5, history_size: 1}
      subgd_geometric: {lr: 16.0, decay: 0.5}
      adam_cosine: {lr: 0.02, max_steps: 150}
      hippa_p1_5: {beta: 300.0, inner.lr: 3.0e-3}
      hippa_p2: {beta: 30.0, inner.lr: 3.0e-3}
      hippa_p3: {beta: 300.0, inner.lr: 3.0e-3}
      adam: {lr: 5.0e-4}
      subgd: {lr: 0.2}

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: range(104,124)
      optimizer: hippa,irls,lbfgs,subgd_geometric,adam_cosine,hippa_p1_5,hippa_p2,hippa_p3,adam,subgd

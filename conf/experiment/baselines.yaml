# @package _global_
# Written by: hippa select --experiment tuning --by grad_evals --out conf --name baselines --seeds 'range(104,124)'
tracking:
  experiment: baselines

study:
  tuning_seeds: [1000, 1001]
  winners:
  - where: {optimizer: adam}
    set: {optimizer.lr: 0.0005}
  - where: {optimizer: adam_cosine}
    set: {optimizer.lr: 0.02, optimizer.max_steps: 150}
  - where: {optimizer: hippa}
    set: {optimizer.p: 3.0, optimizer.beta_growth: 2.0}
  - where: {optimizer: hippa_p1_5}
    set: {optimizer.beta: 300.0, optimizer.inner.lr: 0.003}
  - where: {optimizer: hippa_p2}
    set: {optimizer.beta: 30.0, optimizer.inner.lr: 0.003}
  - where: {optimizer: hippa_p3}
    set: {optimizer.beta: 300.0, optimizer.inner.lr: 0.003}
  - where: {optimizer: irls}
    set: {}
  - where: {optimizer: lbfgs}
    set: {optimizer.history_size: 1, optimizer.lr: 0.5}
  - where: {optimizer: subgd}
    set: {optimizer.lr: 0.2}
  - where: {optimizer: subgd_geometric}
    set: {optimizer.decay: 0.5, optimizer.lr: 16.0}

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: range(104,124)

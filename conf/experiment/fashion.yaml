# @package _global_
# Written by: hippa select --experiment fashion_tuning --by val_top1 --out conf --name fashion --seeds 'range(5)'
defaults:
- override /data: fashion_mnist
- override /model: mlp

stop:
  max_seconds: 20
corruption:
  ratio: 0.5
data:
  val_share: 0.1

tracking:
  experiment: fashion

study:
  tuning_seeds: [1000]
  winners:
  - where: {model: mlp, loss: mse, optimizer: torch, optimizer.name: AdamW}
    set:
      optimizer.lr: 0.003
      batch_size: 256
      model.hidden: [256]
      optimizer.schedule: cosine
      optimizer.max_steps: 1000000
  - where: {model: mlp, loss: sqc, optimizer: torch, optimizer.name: AdamW}
    set:
      optimizer.lr: 0.01
      batch_size: 1024
      model.hidden: [256]
      loss.quantile: 0.1
      loss.mu_tau: 0.01
      optimizer.schedule: cosine
      optimizer.max_steps: 1000000
  - where: {model: mlp, loss: sqc, optimizer: torch, optimizer.name: Muon}
    set:
      optimizer.lr: 0.12
      batch_size: 4096
      model.hidden: [256]
      loss.quantile: 0.1
      loss.mu_tau: 0.01
      optimizer.schedule: cosine
      optimizer.max_steps: 1000000
  - where: {model: mlp, loss: sqc, optimizer: hippa}
    set:
      optimizer.beta: 10.0
      batch_size: 256
      model.hidden: [256]
      loss.quantile: 0.1
      loss.mu_tau: 0.01
      optimizer.schedule: cosine
      optimizer.max_steps: 1000000
      optimizer.inner.steps: 3

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: range(5)

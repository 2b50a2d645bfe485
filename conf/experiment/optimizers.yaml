# @package _global_
# The paper's Table 3. Its figures show seed 123.
tracking:
  experiment: optimizers

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: range(104,124)
      optimizer: adam,subgd,hippa_p1_5,hippa_p2,hippa_p3

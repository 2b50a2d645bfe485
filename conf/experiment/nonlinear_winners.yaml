# @package _global_
# Written by: hippa select --experiment nonlinear_tuning --by grad_evals --out conf --name nonlinear_winners --seeds 'range(5)'
dtype: float64

tracking:
  experiment: nonlinear_winners

study:
  tuning_seeds: [1000]
  winners:
  - where: {data: glm, corruption: none, loss: mse, problem: glm, optimizer: adam,
      data.condition: 1, data.link: leaky_relu, problem.link: leaky_relu}
    set: {optimizer.lr: 0.01}
  - where: {data: glm, corruption: none, loss: mse, problem: glm, optimizer: adam,
      data.condition: 1, data.link: logistic, problem.link: logistic}
    set: {optimizer.lr: 0.003}
  - where: {data: glm, corruption: none, loss: mse, problem: glm, optimizer: adam,
      data.condition: 100, data.link: leaky_relu, problem.link: leaky_relu}
    set: {optimizer.lr: 0.01}
  - where: {data: glm, corruption: none, loss: mse, problem: glm, optimizer: adam,
      data.condition: 100, data.link: logistic, problem.link: logistic}
    set: {optimizer.lr: 0.01}
  - where: {data: phase_retrieval, corruption: none, loss: mse, problem: phase_retrieval,
      optimizer: adam, data.condition: 1, data.link: square}
    set: {optimizer.lr: 0.01}
  - where: {data: phase_retrieval, corruption: none, loss: mse, problem: phase_retrieval,
      optimizer: adam, data.condition: 100, data.link: square}
    set: {optimizer.lr: 0.03}
  - where: {data: sensing, corruption: none, loss: mse, problem: factorized_sensing,
      optimizer: adam, data.condition: 1}
    set: {optimizer.lr: 0.003}
  - where: {data: sensing, corruption: none, loss: mse, problem: factorized_sensing,
      optimizer: adam, data.condition: 100}
    set: {optimizer.lr: 0.03}
  - where: {data: glm, corruption: none, loss: mse, problem: glm, optimizer: hippa,
      data.condition: 1, data.link: leaky_relu, problem.link: leaky_relu}
    set: {optimizer.p: 1.5, optimizer.beta_growth: 10.0}
  - where: {data: glm, corruption: none, loss: mse, problem: glm, optimizer: hippa,
      data.condition: 1, data.link: logistic, problem.link: logistic}
    set: {optimizer.p: 2.0, optimizer.beta_growth: 100.0}
  - where: {data: glm, corruption: none, loss: mse, problem: glm, optimizer: hippa,
      data.condition: 100, data.link: leaky_relu, problem.link: leaky_relu}
    set: {optimizer.p: 1.5, optimizer.beta_growth: 10.0}
  - where: {data: glm, corruption: none, loss: mse, problem: glm, optimizer: hippa,
      data.condition: 100, data.link: logistic, problem.link: logistic}
    set: {optimizer.p: 2.0, optimizer.beta_growth: 100.0}
  - where: {data: phase_retrieval, corruption: none, loss: mse, problem: phase_retrieval,
      optimizer: hippa, data.condition: 1, data.link: square}
    set: {optimizer.p: 2.0, optimizer.beta_growth: 2.0}
  - where: {data: phase_retrieval, corruption: none, loss: mse, problem: phase_retrieval,
      optimizer: hippa, data.condition: 100, data.link: square}
    set: {optimizer.p: 1.5, optimizer.beta_growth: 10.0}
  - where: {data: sensing, corruption: none, loss: mse, problem: factorized_sensing,
      optimizer: hippa, data.condition: 1}
    set: {optimizer.p: 2.0, optimizer.beta_growth: 2.0}
  - where: {data: sensing, corruption: none, loss: mse, problem: factorized_sensing,
      optimizer: hippa, data.condition: 100}
    set: {optimizer.p: 4.0, optimizer.beta_growth: 10.0}
  - where: {data: glm, corruption: none, loss: mse, problem: glm, optimizer: hippa_p3,
      data.condition: 1, data.link: leaky_relu, problem.link: leaky_relu}
    set: {optimizer.beta: 30.0, optimizer.inner.lr: 0.001}
  - where: {data: glm, corruption: none, loss: mse, problem: glm, optimizer: hippa_p3,
      data.condition: 1, data.link: logistic, problem.link: logistic}
    set: {optimizer.beta: 3000.0, optimizer.inner.lr: 0.001}
  - where: {data: glm, corruption: none, loss: mse, problem: glm, optimizer: hippa_p3,
      data.condition: 100, data.link: leaky_relu, problem.link: leaky_relu}
    set: {optimizer.beta: 30.0, optimizer.inner.lr: 0.01}
  - where: {data: glm, corruption: none, loss: mse, problem: glm, optimizer: hippa_p3,
      data.condition: 100, data.link: logistic, problem.link: logistic}
    set: {optimizer.beta: 30.0, optimizer.inner.lr: 0.003}
  - where: {data: phase_retrieval, corruption: none, loss: mse, problem: phase_retrieval,
      optimizer: hippa_p3, data.condition: 1, data.link: square}
    set: {optimizer.beta: 30.0, optimizer.inner.lr: 0.001}
  - where: {data: phase_retrieval, corruption: none, loss: mse, problem: phase_retrieval,
      optimizer: hippa_p3, data.condition: 100, data.link: square}
    set: {optimizer.beta: 30.0, optimizer.inner.lr: 0.01}
  - where: {data: sensing, corruption: none, loss: mse, problem: factorized_sensing,
      optimizer: hippa_p3, data.condition: 1}
    set: {optimizer.beta: 30.0, optimizer.inner.lr: 0.001}
  - where: {data: sensing, corruption: none, loss: mse, problem: factorized_sensing,
      optimizer: hippa_p3, data.condition: 100}
    set: {optimizer.beta: 3000.0, optimizer.inner.lr: 0.001}
  - where: {data: glm, corruption: none, loss: mse, problem: glm, optimizer: lbfgs,
      data.condition: 1, data.link: leaky_relu, problem.link: leaky_relu}
    set: {optimizer.history_size: 10, optimizer.lr: 1.0}
  - where: {data: glm, corruption: none, loss: mse, problem: glm, optimizer: lbfgs,
      data.condition: 1, data.link: logistic, problem.link: logistic}
    set: {optimizer.history_size: 3, optimizer.lr: 1.0}
  - where: {data: glm, corruption: none, loss: mse, problem: glm, optimizer: lbfgs,
      data.condition: 100, data.link: leaky_relu, problem.link: leaky_relu}
    set: {optimizer.history_size: 100, optimizer.lr: 1.0}
  - where: {data: glm, corruption: none, loss: mse, problem: glm, optimizer: lbfgs,
      data.condition: 100, data.link: logistic, problem.link: logistic}
    set: {optimizer.history_size: 100, optimizer.lr: 1.0}
  - where: {data: phase_retrieval, corruption: none, loss: mse, problem: phase_retrieval,
      optimizer: lbfgs, data.condition: 1, data.link: square}
    set: {optimizer.history_size: 100, optimizer.lr: 1.0}
  - where: {data: phase_retrieval, corruption: none, loss: mse, problem: phase_retrieval,
      optimizer: lbfgs, data.condition: 100, data.link: square}
    set: {optimizer.history_size: 100, optimizer.lr: 0.5}
  - where: {data: sensing, corruption: none, loss: mse, problem: factorized_sensing,
      optimizer: lbfgs, data.condition: 1}
    set: {optimizer.history_size: 10, optimizer.lr: 1.0}
  - where: {data: sensing, corruption: none, loss: mse, problem: factorized_sensing,
      optimizer: lbfgs, data.condition: 100}
    set: {optimizer.history_size: 100, optimizer.lr: 0.5}
  - where: {data: glm, corruption: none, loss: mse, problem: glm, optimizer: polyak,
      data.condition: 1, data.link: leaky_relu, problem.link: leaky_relu}
    set: {optimizer.lr: 1.5}
  - where: {data: glm, corruption: none, loss: mse, problem: glm, optimizer: polyak,
      data.condition: 1, data.link: logistic, problem.link: logistic}
    set: {optimizer.lr: 1.25}
  - where: {data: glm, corruption: none, loss: mse, problem: glm, optimizer: polyak,
      data.condition: 100, data.link: leaky_relu, problem.link: leaky_relu}
    set: {optimizer.lr: 1.75}
  - where: {data: glm, corruption: none, loss: mse, problem: glm, optimizer: polyak,
      data.condition: 100, data.link: logistic, problem.link: logistic}
    set: {optimizer.lr: 1.5}
  - where: {data: phase_retrieval, corruption: none, loss: mse, problem: phase_retrieval,
      optimizer: polyak, data.condition: 1, data.link: square}
    set: {optimizer.lr: 1.9}
  - where: {data: phase_retrieval, corruption: none, loss: mse, problem: phase_retrieval,
      optimizer: polyak, data.condition: 100, data.link: square}
    set: {optimizer.lr: 1.75}
  - where: {data: sensing, corruption: none, loss: mse, problem: factorized_sensing,
      optimizer: polyak, data.condition: 1}
    set: {optimizer.lr: 1.9}
  - where: {data: sensing, corruption: none, loss: mse, problem: factorized_sensing,
      optimizer: polyak, data.condition: 100}
    set: {optimizer.lr: 1.9}
  - where: {data: glm, corruption: none, loss: mse, problem: glm, optimizer: quasar_agd,
      data.condition: 1, data.link: leaky_relu, problem.link: leaky_relu}
    set: {optimizer.gamma: 0.1, optimizer.kappa: 1.0}
  - where: {data: glm, corruption: none, loss: mse, problem: glm, optimizer: quasar_agd,
      data.condition: 1, data.link: logistic, problem.link: logistic}
    set: {optimizer.gamma: 0.01, optimizer.kappa: 1.0}
  - where: {data: glm, corruption: none, loss: mse, problem: glm, optimizer: quasar_agd,
      data.condition: 100, data.link: leaky_relu, problem.link: leaky_relu}
    set: {optimizer.gamma: 0.0001, optimizer.kappa: 1.0}
  - where: {data: glm, corruption: none, loss: mse, problem: glm, optimizer: quasar_agd,
      data.condition: 100, data.link: logistic, problem.link: logistic}
    set: {optimizer.gamma: 0.0, optimizer.kappa: 0.5}
  - where: {data: phase_retrieval, corruption: none, loss: mse, problem: phase_retrieval,
      optimizer: quasar_agd, data.condition: 1, data.link: square}
    set: {optimizer.gamma: 1.0, optimizer.kappa: 1.0}
  - where: {data: phase_retrieval, corruption: none, loss: mse, problem: phase_retrieval,
      optimizer: quasar_agd, data.condition: 100, data.link: square}
    set: {optimizer.gamma: 0.001, optimizer.kappa: 1.0}
  - where: {data: sensing, corruption: none, loss: mse, problem: factorized_sensing,
      optimizer: quasar_agd, data.condition: 1}
    set: {optimizer.gamma: 0.01, optimizer.kappa: 1.0}
  - where: {data: sensing, corruption: none, loss: mse, problem: factorized_sensing,
      optimizer: quasar_agd, data.condition: 100}
    set: {optimizer.gamma: 0.0, optimizer.kappa: 0.1}
  - where: {data: glm, corruption: replacement, loss: sqc, problem: glm, optimizer: adam,
      data.condition: 1, data.link: leaky_relu, problem.link: leaky_relu}
    set: {optimizer.lr: 0.0003}
  - where: {data: glm, corruption: replacement, loss: sqc, problem: glm, optimizer: adam,
      data.condition: 1, data.link: logistic, problem.link: logistic}
    set: {optimizer.lr: 0.0003}
  - where: {data: glm, corruption: replacement, loss: sqc, problem: glm, optimizer: adam,
      data.condition: 100, data.link: leaky_relu, problem.link: leaky_relu}
    set: {optimizer.lr: 0.01}
  - where: {data: glm, corruption: replacement, loss: sqc, problem: glm, optimizer: adam,
      data.condition: 100, data.link: logistic, problem.link: logistic}
    set: {optimizer.lr: 0.003}
  - where: {data: phase_retrieval, corruption: replacement, loss: sqc, problem: phase_retrieval,
      optimizer: adam, data.condition: 1, data.link: square}
    set: {optimizer.lr: 0.0001}
  - where: {data: phase_retrieval, corruption: replacement, loss: sqc, problem: phase_retrieval,
      optimizer: adam, data.condition: 100, data.link: square}
    set: {optimizer.lr: 0.01}
  - where: {data: sensing, corruption: replacement, loss: sqc, problem: factorized_sensing,
      optimizer: adam, data.condition: 1}
    set: {optimizer.lr: 0.0003}
  - where: {data: sensing, corruption: replacement, loss: sqc, problem: factorized_sensing,
      optimizer: adam, data.condition: 100}
    set: {optimizer.lr: 0.0003}
  - where: {data: glm, corruption: replacement, loss: sqc, problem: glm, optimizer: hippa,
      data.condition: 1, data.link: leaky_relu, problem.link: leaky_relu}
    set: {optimizer.p: 4.0, optimizer.beta_growth: 10.0}
  - where: {data: glm, corruption: replacement, loss: sqc, problem: glm, optimizer: hippa,
      data.condition: 1, data.link: logistic, problem.link: logistic}
    set: {optimizer.p: 4.0, optimizer.beta_growth: 10.0}
  - where: {data: glm, corruption: replacement, loss: sqc, problem: glm, optimizer: hippa,
      data.condition: 100, data.link: leaky_relu, problem.link: leaky_relu}
    set: {optimizer.p: 1.5, optimizer.beta_growth: 10.0}
  - where: {data: glm, corruption: replacement, loss: sqc, problem: glm, optimizer: hippa,
      data.condition: 100, data.link: logistic, problem.link: logistic}
    set: {optimizer.p: 2.0, optimizer.beta_growth: 2.0}
  - where: {data: phase_retrieval, corruption: replacement, loss: sqc, problem: phase_retrieval,
      optimizer: hippa, data.condition: 1, data.link: square}
    set: {optimizer.p: 1.5, optimizer.beta_growth: 10.0}
  - where: {data: phase_retrieval, corruption: replacement, loss: sqc, problem: phase_retrieval,
      optimizer: hippa, data.condition: 100, data.link: square}
    set: {optimizer.p: 4.0, optimizer.beta_growth: 10.0}
  - where: {data: sensing, corruption: replacement, loss: sqc, problem: factorized_sensing,
      optimizer: hippa, data.condition: 1}
    set: {optimizer.p: 4.0, optimizer.beta_growth: 10.0}
  - where: {data: sensing, corruption: replacement, loss: sqc, problem: factorized_sensing,
      optimizer: hippa, data.condition: 100}
    set: {optimizer.p: 4.0, optimizer.beta_growth: 10.0}
  - where: {data: glm, corruption: replacement, loss: sqc, problem: glm, optimizer: hippa_p3,
      data.condition: 1, data.link: leaky_relu, problem.link: leaky_relu}
    set: {optimizer.beta: 3000.0, optimizer.inner.lr: 0.001}
  - where: {data: glm, corruption: replacement, loss: sqc, problem: glm, optimizer: hippa_p3,
      data.condition: 1, data.link: logistic, problem.link: logistic}
    set: {optimizer.beta: 3000.0, optimizer.inner.lr: 0.001}
  - where: {data: glm, corruption: replacement, loss: sqc, problem: glm, optimizer: hippa_p3,
      data.condition: 100, data.link: leaky_relu, problem.link: leaky_relu}
    set: {optimizer.beta: 30.0, optimizer.inner.lr: 0.03}
  - where: {data: glm, corruption: replacement, loss: sqc, problem: glm, optimizer: hippa_p3,
      data.condition: 100, data.link: logistic, problem.link: logistic}
    set: {optimizer.beta: 3000.0, optimizer.inner.lr: 0.01}
  - where: {data: phase_retrieval, corruption: replacement, loss: sqc, problem: phase_retrieval,
      optimizer: hippa_p3, data.condition: 1, data.link: square}
    set: {optimizer.beta: 30.0, optimizer.inner.lr: 0.001}
  - where: {data: phase_retrieval, corruption: replacement, loss: sqc, problem: phase_retrieval,
      optimizer: hippa_p3, data.condition: 100, data.link: square}
    set: {optimizer.beta: 3000.0, optimizer.inner.lr: 0.03}
  - where: {data: sensing, corruption: replacement, loss: sqc, problem: factorized_sensing,
      optimizer: hippa_p3, data.condition: 1}
    set: {optimizer.beta: 30.0, optimizer.inner.lr: 0.001}
  - where: {data: sensing, corruption: replacement, loss: sqc, problem: factorized_sensing,
      optimizer: hippa_p3, data.condition: 100}
    set: {optimizer.beta: 30.0, optimizer.inner.lr: 0.001}
  - where: {data: glm, corruption: replacement, loss: sqc, problem: glm, optimizer: lbfgs,
      data.condition: 1, data.link: leaky_relu, problem.link: leaky_relu}
    set: {optimizer.history_size: 1, optimizer.lr: 1.0}
  - where: {data: glm, corruption: replacement, loss: sqc, problem: glm, optimizer: lbfgs,
      data.condition: 1, data.link: logistic, problem.link: logistic}
    set: {optimizer.history_size: 3, optimizer.lr: 0.5}
  - where: {data: glm, corruption: replacement, loss: sqc, problem: glm, optimizer: lbfgs,
      data.condition: 100, data.link: leaky_relu, problem.link: leaky_relu}
    set: {optimizer.history_size: 100, optimizer.lr: 0.5}
  - where: {data: glm, corruption: replacement, loss: sqc, problem: glm, optimizer: lbfgs,
      data.condition: 100, data.link: logistic, problem.link: logistic}
    set: {optimizer.history_size: 100, optimizer.lr: 0.5}
  - where: {data: phase_retrieval, corruption: replacement, loss: sqc, problem: phase_retrieval,
      optimizer: lbfgs, data.condition: 1, data.link: square}
    set: {optimizer.history_size: 1, optimizer.lr: 1.0}
  - where: {data: phase_retrieval, corruption: replacement, loss: sqc, problem: phase_retrieval,
      optimizer: lbfgs, data.condition: 100, data.link: square}
    set: {optimizer.history_size: 100, optimizer.lr: 1.0}
  - where: {data: sensing, corruption: replacement, loss: sqc, problem: factorized_sensing,
      optimizer: lbfgs, data.condition: 1}
    set: {optimizer.history_size: 1, optimizer.lr: 0.5}
  - where: {data: sensing, corruption: replacement, loss: sqc, problem: factorized_sensing,
      optimizer: lbfgs, data.condition: 100}
    set: {optimizer.history_size: 1, optimizer.lr: 1.0}
  - where: {data: glm, corruption: replacement, loss: sqc, problem: glm, optimizer: polyak,
      data.condition: 1, data.link: leaky_relu, problem.link: leaky_relu}
    set: {optimizer.lr: 1.25}
  - where: {data: glm, corruption: replacement, loss: sqc, problem: glm, optimizer: polyak,
      data.condition: 1, data.link: logistic, problem.link: logistic}
    set: {optimizer.lr: 1.25}
  - where: {data: glm, corruption: replacement, loss: sqc, problem: glm, optimizer: polyak,
      data.condition: 100, data.link: leaky_relu, problem.link: leaky_relu}
    set: {optimizer.lr: 0.5}
  - where: {data: glm, corruption: replacement, loss: sqc, problem: glm, optimizer: polyak,
      data.condition: 100, data.link: logistic, problem.link: logistic}
    set: {optimizer.lr: 0.5}
  - where: {data: phase_retrieval, corruption: replacement, loss: sqc, problem: phase_retrieval,
      optimizer: polyak, data.condition: 1, data.link: square}
    set: {optimizer.lr: 0.75}
  - where: {data: phase_retrieval, corruption: replacement, loss: sqc, problem: phase_retrieval,
      optimizer: polyak, data.condition: 100, data.link: square}
    set: {optimizer.lr: 0.5}
  - where: {data: sensing, corruption: replacement, loss: sqc, problem: factorized_sensing,
      optimizer: polyak, data.condition: 1}
    set: {optimizer.lr: 1.0}
  - where: {data: sensing, corruption: replacement, loss: sqc, problem: factorized_sensing,
      optimizer: polyak, data.condition: 100}
    set: {optimizer.lr: 0.75}
  - where: {data: glm, corruption: replacement, loss: sqc, problem: glm, optimizer: quasar_agd,
      data.condition: 1, data.link: leaky_relu, problem.link: leaky_relu}
    set: {optimizer.gamma: 0.0, optimizer.kappa: 0.5}
  - where: {data: glm, corruption: replacement, loss: sqc, problem: glm, optimizer: quasar_agd,
      data.condition: 1, data.link: logistic, problem.link: logistic}
    set: {optimizer.gamma: 1.0, optimizer.kappa: 1.0}
  - where: {data: glm, corruption: replacement, loss: sqc, problem: glm, optimizer: quasar_agd,
      data.condition: 100, data.link: leaky_relu, problem.link: leaky_relu}
    set: {optimizer.gamma: 0.001, optimizer.kappa: 1.0}
  - where: {data: glm, corruption: replacement, loss: sqc, problem: glm, optimizer: quasar_agd,
      data.condition: 100, data.link: logistic, problem.link: logistic}
    set: {optimizer.gamma: 0.0, optimizer.kappa: 0.5}
  - where: {data: phase_retrieval, corruption: replacement, loss: sqc, problem: phase_retrieval,
      optimizer: quasar_agd, data.condition: 1, data.link: square}
    set: {optimizer.gamma: 0.0, optimizer.kappa: 0.5}
  - where: {data: phase_retrieval, corruption: replacement, loss: sqc, problem: phase_retrieval,
      optimizer: quasar_agd, data.condition: 100, data.link: square}
    set: {optimizer.gamma: 0.001, optimizer.kappa: 1.0}
  - where: {data: sensing, corruption: replacement, loss: sqc, problem: factorized_sensing,
      optimizer: quasar_agd, data.condition: 1}
    set: {optimizer.gamma: 1.0, optimizer.kappa: 1.0}
  - where: {data: sensing, corruption: replacement, loss: sqc, problem: factorized_sensing,
      optimizer: quasar_agd, data.condition: 100}
    set: {optimizer.gamma: 0.1, optimizer.kappa: 1.0}

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: range(5)

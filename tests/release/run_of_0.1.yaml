# A run as release 0.1 stored it. Later releases must go on reading it, so it never changes.
config:
  corruption: {_target_: hippa.data.corruptions.replacement, ratio: 0.2}
  data: {_target_: hippa.data.synthetic.synthetic, rows: 100, source_dim: 4, start_scale: 0.2, target_dim: 4}
  device: cpu
  dtype: float32
  loss: {_target_: hippa.losses.SQC.calibrated, mu: 0.05768653861018252, mu_tau: 0.05, quantile: 0.7, tau: 0.866753339767456}
  optimizer:
    _target_: hippa.solvers.proximal.ProximalPoint
    beta: null
    beta_growth: 10.0
    beta_max: null
    inner: {_target_: hippa.solvers.reweighted.ReweightedLeastSquares, extrapolate: true}
    max_steps: 500
    p: 3.0
    tolerance: null
  problem: {_target_: hippa.problems.distillation.Distillation, intercept: false, ridge: 0.0}
  seed: 0
  stop: {rel_error: 0.0001}
  threads: null
metrics:
  clean_mse:
  - [0, 0.28080523847038835]
  - [2, 0.014738048496071497]
  - [3, 0.0002208798198801678]
  - [4, 4.481682417097249e-07]
  - [5, 2.1411196253296158e-09]
  clean_objective:
  - [0, 0.6578790135403558]
  - [2, 0.15759167073107228]
  - [3, 0.017623997759557964]
  - [4, 0.0008494508721487654]
  - [5, 5.5920498805039157e-05]
  grad_evals:
  - [0, 0.0]
  - [2, 2.0]
  - [3, 3.0]
  - [4, 4.0]
  - [5, 5.0]
  objective:
  - [0, 0.6884746653255917]
  - [2, 0.27601485305964507]
  - [3, 0.16909115326508714]
  - [4, 0.1554431746825728]
  - [5, 0.15485474430854348]
  rel_error:
  - [0, 0.928577457109699]
  - [2, 0.22588933513210704]
  - [3, 0.024733750712409668]
  - [4, 0.0012723156842697192]
  - [5, 9.068680757051464e-05]
  solve_seconds:
  - [0, 0.0]
  - [2, 0.0026844430001347064]
  - [3, 0.004054191000022911]
  - [4, 0.005357915000104185]
  - [5, 0.006672440000102142]
params: {corruption: replacement, corruption._target_: hippa.data.corruptions.replacement, corruption.ratio: '0.2',
  data: synthetic, data._target_: hippa.data.synthetic.synthetic, data.rows: '100', data.source_dim: '4', data.start_scale: '0.2',
  data.target_dim: '4', device: cpu, dtype: float32, loss: sqc, loss._target_: hippa.losses.SQC.calibrated, loss.mu: '0.05768653861018252',
  loss.mu_tau: '0.05', loss.quantile: '0.7', loss.tau: '0.866753339767456', optimizer: hippa, optimizer._target_: hippa.solvers.proximal.ProximalPoint,
  optimizer.beta: None, optimizer.beta_growth: '10.0', optimizer.beta_max: None, optimizer.inner._target_: hippa.solvers.reweighted.ReweightedLeastSquares,
  optimizer.inner.extrapolate: 'True', optimizer.max_steps: '500', optimizer.p: '3.0', optimizer.tolerance: None,
  problem: distillation, problem._target_: hippa.problems.distillation.Distillation, problem.intercept: 'False',
  problem.ridge: '0.0', seed: '0', stop.rel_error: '0.0001', threads: None}
tags: {derived_params: 'loss.tau,loss.mu,problem.intercept,problem.ridge', format_version: '1', git_commit: 847fe6a578ebc4c374d8cc5009c16b1628573c5c,
  mlflow.runName: hippa sqc seed=0, mlflow.source.git.commit: 847fe6a578ebc4c374d8cc5009c16b1628573c5c, mlflow.source.name: hippa
    train, sweep: 20261218-191816-a56a72, termination: target_reached, threads: '1', version: 0.1.0}

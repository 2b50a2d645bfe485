# @package _global_
# Tuned methods from each problem's own start. Then Gauss-Newton steps with a proximal term of each order,
# and with none (`irls`), from starts at growing distances from the truth.
defaults:
  - shared/nonlinear@_global_
  - _self_

tracking:
  experiment: nonlinear

stop:
  rel_error: ${oc.select:study.lookup.targets.${hydra:runtime.choices.optimizer},1.0e-4}

study:
  winners_from: nonlinear_winners  # `hippa select` wrote it, from `experiment=nonlinear_tuning`
  winners_by: [optimizer, problem, problem.link, loss, data.condition]
  candidate: ${oc.select:study.lookup.winners.${study.lookup.case}.${hydra:runtime.choices.optimizer},null}
  only:
    data.condition:
      100: &own_start {data.start_error: null}
    optimizer:
      {polyak: *own_start, quasar_agd: *own_start, adam: *own_start, lbfgs: *own_start, hippa_p3: *own_start}
  presets:
    optimizer:
      irls: &steps {max_steps: 200}
      gauss_newton_p1_5: *steps
      gauss_newton_p2: *steps
      gauss_newton_p3: *steps
    optimizer.inner:
      gauss_newton: {extrapolate: false}  # It would blur the order.
  lookup:
    targets:  # An order shows only over many digits.
      {irls: 1.0e-10, gauss_newton_p1_5: 1.0e-10, gauss_newton_p2: 1.0e-10, gauss_newton_p3: 1.0e-10}
    # To try another candidate in one case: study.lookup.winners.glm-logistic.sqc-100.adam=3
    case: ${hydra:runtime.choices.problem}-${study.lookup.link}.${hydra:runtime.choices.loss}-${data.condition}

hydra:
  sweeper:
    params:
      seed: range(5)
      optimizer: hippa,polyak,quasar_agd,adam,lbfgs,hippa_p3,irls,gauss_newton_p1_5,gauss_newton_p2,gauss_newton_p3
      data.start_error: null,0.5,2,8,32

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
  candidate: ${oc.select:study.lookup.winners.${study.lookup.case}.${hydra:runtime.choices.optimizer},0}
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
    case: ${hydra:runtime.choices.problem}-${study.lookup.link}.${hydra:runtime.choices.loss}-${data.condition}
    # From `experiment=nonlinear_tuning`: the fewest evaluations to the target, or else the least error.
    # In any other case, a method has its defaults.
    winners:
      phase_retrieval-leaky_relu:
        sqc-1: {hippa: 0, polyak: 2, quasar_agd: 1, adam: 1, lbfgs: 1, hippa_p3: 2}
        sqc-100: {hippa: 0, polyak: 1, quasar_agd: 6, adam: 4, lbfgs: 3, hippa_p3: 7}
        mse-1: {hippa: 0, polyak: 4, quasar_agd: 3, adam: 4, lbfgs: 0, hippa_p3: 2}
        mse-100: {hippa: 6, polyak: 6, quasar_agd: 6, adam: 5, lbfgs: 3, hippa_p3: 4}
      glm-leaky_relu:
        sqc-1: {hippa: 0, polyak: 3, quasar_agd: 1, adam: 2, lbfgs: 1, hippa_p3: 1}
        sqc-100: {hippa: 0, polyak: 1, quasar_agd: 6, adam: 4, lbfgs: 7, hippa_p3: 6}
        mse-1: {hippa: 0, polyak: 4, quasar_agd: 4, adam: 4, lbfgs: 0, hippa_p3: 2}
        mse-100: {hippa: 3, polyak: 4, quasar_agd: 7, adam: 4, lbfgs: 2, hippa_p3: 6}
      glm-logistic:
        sqc-1: {hippa: 0, polyak: 3, quasar_agd: 3, adam: 2, lbfgs: 5, hippa_p3: 3}
        sqc-100: {hippa: 0, polyak: 1, quasar_agd: 1, adam: 3, lbfgs: 7, hippa_p3: 7}
        mse-1: {hippa: 0, polyak: 3, quasar_agd: 5, adam: 3, lbfgs: 0, hippa_p3: 3}
        mse-100: {hippa: 0, polyak: 5, quasar_agd: 1, adam: 4, lbfgs: 3, hippa_p3: 4}
      factorized_sensing-leaky_relu:
        sqc-1: {hippa: 0, polyak: 0, quasar_agd: 3, adam: 2, lbfgs: 4, hippa_p3: 2}
        sqc-100: {hippa: 0, polyak: 2, quasar_agd: 4, adam: 2, lbfgs: 1, hippa_p3: 2}
        mse-1: {hippa: 0, polyak: 5, quasar_agd: 5, adam: 3, lbfgs: 0, hippa_p3: 2}
        mse-100: {hippa: 0, polyak: 6, quasar_agd: 2, adam: 5, lbfgs: 7, hippa_p3: 3}

hydra:
  sweeper:
    params:
      seed: range(5)
      optimizer: hippa,polyak,quasar_agd,adam,lbfgs,hippa_p3,irls,gauss_newton_p1_5,gauss_newton_p2,gauss_newton_p3
      data.start_error: null,0.5,2,8,32

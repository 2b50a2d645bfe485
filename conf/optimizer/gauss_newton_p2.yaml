defaults:
  - gauss_newton_p3
  - _self_

p: 2.0

defaults:
  - hippa_p3
  - _self_

p: 2.0
beta: 10.0

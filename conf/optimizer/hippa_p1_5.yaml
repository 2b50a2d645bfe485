defaults:
  - hippa_p3
  - _self_

p: 1.5
beta: 8.0

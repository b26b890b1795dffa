defaults:
  - common
  - modelling
  - _self_

start: null
bounds: null

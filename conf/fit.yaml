defaults:
  - common
  - modelling
  - estimating
  - _self_

ratios: null  # Of two coefficients, with errors: {value_of_time: [travel_time, toll]}.
figures: auto  # Draw the reward and the flows for TensorBoard: true, false, or auto for learnt weights only.

# The keys of the verbs that use a model: a saved one, or a reward with its coefficients.
defaults:
  - bellman: default
  - _self_
  - override reward: linear

model: null  # The folder of a fit.
preset: null  # The coefficients behind link_size and expected_flow: {travel_time: -2.5}.
fixed: null  # Values of coefficients: {u_turn: -20}.

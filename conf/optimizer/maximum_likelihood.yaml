# Quasi-Newton steps to the maximum, with standard errors.
defaults:
  - scheduler: null  # So that this can take the place of an experiment's optimiser.
  - _self_

method: maximum_likelihood
max_iterations: 500
tolerance: 1.0e-4  # The distance to the maximum, in standard errors.
validation: 0  # The share of the trips to hold out and score.
split: trip
refit: false

# Maximum likelihood, unless the reward has many weights or a key of training is set: then Adam.
defaults:
  - adam
  - _self_

method: auto
max_iterations: 500
tolerance: null  # By default that of the method.
validation: null  # By default 0.1 in training, and otherwise none.

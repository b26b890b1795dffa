# An epoch is up to max_iter steps with a line search.
defaults:
  - adam
  - _self_

_target_: torch.optim.LBFGS
lr: 1.0
max_iter: 10
line_search_fn: strong_wolfe

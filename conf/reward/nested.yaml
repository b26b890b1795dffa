# Nested recursive logit.
defaults:
  - /reward@base: linear
  - _self_

_target_: maxent_irl.NestedReward
features: null
scale_features: ???

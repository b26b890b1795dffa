# Cross-nested recursive logit.
defaults:
  - /reward@base: linear
  - _self_

_target_: maxent_irl.CrossNestedReward
features: null
scale_features: []
nest_features: ???

# A global utility, with which travellers plan, and a local one, which sways only the choice at hand.
defaults:
  - /reward@base: linear
  - /reward@local: linear
  - _self_

_target_: maxent_irl.LocalReward
features: null  # For both parts, unless reward.local.features is set.
temperature_features: []  # [link_constant] estimates one temperature.

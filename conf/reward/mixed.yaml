# Mixed recursive logit.
defaults:
  - /reward@base: linear
  - _self_

_target_: maxent_irl.MixedReward
features: null
random: []
lognormal: []
components: []
correlated: false
draws: 200
seed: ${seed}
panel: false

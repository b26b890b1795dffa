# Random regret.
_target_: maxent_irl.RegretReward
features: null
form: generalized  # Or extended, or averaged.

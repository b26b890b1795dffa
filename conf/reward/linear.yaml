# Recursive logit.
_target_: maxent_irl.LinearReward
features: null  # [travel_time,u_turn], or with values {travel_time: -2, u_turn: -5}.

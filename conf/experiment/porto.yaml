# @package _global_
# Recursive logit on taxi trips in Porto.
defaults:
  - override /data: porto

reward:
  features: [length_m, link_constant, u_turn]

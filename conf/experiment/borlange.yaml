# @package _global_
# The recursive logit of Fosgerau, Frejinger and Karlström (2013) on their car trips in Borlänge.
defaults:
  - override /data: borlange

reward:
  features: [travel_time, left_turn, link_constant, u_turn]

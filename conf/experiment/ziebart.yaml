# @package _global_
# Maximum-entropy IRL (Ziebart et al. 2008) on any data. The horizon is the number of sweeps of his backward and
# forward passes. The gradient is observed minus expected feature counts, so the fit stops where they match.
bellman:
  absorbing: true
  horizon: 150

data:
  bad_trips: skip  # His model rules out a trip that passes its destination. Such trips are counted and listed.

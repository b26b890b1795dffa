# A graph neural network, which also sees the links around a turn.
_target_: maxent_irl.GNNReward
features: null
width: 32
layers: 2  # Rounds of messages.
convolution: sage  # Or gcn, gat.
ridge: 1.0  # The penalty on the squared weights.

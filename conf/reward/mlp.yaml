# A multilayer perceptron on the features of each turn.
_target_: maxent_irl.MLPReward
features: null
hidden: [32, 32]  # The width of each hidden layer.
ridge: 0.1  # The penalty on the squared weights.

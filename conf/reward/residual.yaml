# A linear reward, whose coefficients stay readable, plus a perceptron for what is not linear.
_target_: maxent_irl.ResidualReward
features: null
residual_features: null  # The inputs of the perceptron; by default the features.
hidden: [32, 32]  # The width of each hidden layer.
ridge: 0.1  # The penalty on the squared weights.

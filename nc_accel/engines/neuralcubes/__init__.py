"""NeuralCubes (Wang et al., 2018): many-hot selections, an encoder for each attribute, and one regressor."""

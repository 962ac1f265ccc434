"""NeuralCubes: many-hot selections, an encoder for each attribute, and one regressor."""

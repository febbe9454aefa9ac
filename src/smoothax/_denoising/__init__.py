"""For `denoise`, a trained network chooses the penalty and the weights, and a solve follows."""

"""Simulated recordings, and the training of the network that `denoise` uses."""

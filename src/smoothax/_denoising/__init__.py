"""Choosing a profile, an order and weights for each curve: what `denoise` does."""

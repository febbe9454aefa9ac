"""How often bands cover, beside mgcv's, and what they cost."""

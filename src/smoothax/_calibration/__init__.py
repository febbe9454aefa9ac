"""Noise from blank recordings, and its effect on the curves: the paper's sections 3.2 to 5."""

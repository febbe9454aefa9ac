"""Noise from the curves themselves."""

"""Smoothing under bounds and a direction."""

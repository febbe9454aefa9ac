"""Smoothing at a given alpha, and what the methods that build on it share."""

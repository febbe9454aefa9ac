"""Poisson counts: their log rate, and the choice of its alpha."""

"""Choosing alpha: the criteria, the search, and the `Fit` that results."""

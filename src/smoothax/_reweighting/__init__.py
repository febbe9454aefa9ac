"""Outliers and baselines, by iterated reweighting."""

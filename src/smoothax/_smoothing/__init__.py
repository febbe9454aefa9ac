"""Checked batches of curves, smoothing at a given alpha, reweighting, and evaluation."""

"""Smoothed curves between and beyond their points, and their derivatives."""

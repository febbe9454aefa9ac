"""Minimisers with implicit derivatives."""

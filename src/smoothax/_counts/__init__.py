"""Counts of events or successes: their penalised likelihood, and the choice of its alpha."""

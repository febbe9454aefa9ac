"""Compiling, tracing, loops and copies: what every layer needs of JAX and NumPy."""

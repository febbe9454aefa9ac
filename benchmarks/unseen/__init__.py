"""Public recordings that had no part in the design of smoothax, with truths that no smoother made.

The list was fixed before any method was scored on it. Do not tune a method on these sets.
"""

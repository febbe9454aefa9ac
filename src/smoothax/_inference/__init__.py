"""Choosing, calibrating and diagnosing: everything statistical above `smooth`."""

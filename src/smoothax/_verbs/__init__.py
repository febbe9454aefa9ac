"""The public functions on curves. Each declares its roles, checks its arguments, and reports."""

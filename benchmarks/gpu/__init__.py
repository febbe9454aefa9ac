"""The GPU path: its compiled `costs`, which need no GPU, and a `run` for whoever has one."""

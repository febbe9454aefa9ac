"""The experiments of Marc Vidal and Yves Rosseel, "Noise-resilient penalty operators based on
statistical differentiation schemes", rerun through smoothax's public calls.

Each experiment is a module with `REPLICATIONS` and `run(replications, folder)`, which saves its
plot, if it has one, and returns its tables as Markdown. docs/paper.md discusses the results.
"""

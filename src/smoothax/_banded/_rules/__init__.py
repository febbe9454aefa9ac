"""The primitives, with their derivative, batching and sharding rules, for every back end."""

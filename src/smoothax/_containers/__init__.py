"""Containers in and out. This layer has no mathematics, and knows no verb."""

"""Redispatch from a market result."""

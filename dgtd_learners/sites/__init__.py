"""Separate owners, each with its own process, key and log."""

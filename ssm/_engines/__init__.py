"""Engines: each takes a system and data, and returns a frozen result."""

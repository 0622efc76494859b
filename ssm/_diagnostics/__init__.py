"""Checking a model against its data."""

"""Filters that take data as it arrives."""

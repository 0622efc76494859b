"""Saved fits and filters: the container, how objects are written in it, and what each kind holds."""

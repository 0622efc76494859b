"""Observation densities, one module a family."""

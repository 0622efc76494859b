"""Filters for one state by numerical integration: on even points, and on panels that follow the density."""

"""Importance densities, weights and weighted moments."""

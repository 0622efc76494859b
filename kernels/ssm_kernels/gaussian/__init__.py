"""Kalman filtering, smoothing and simulation smoothing."""

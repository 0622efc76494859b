"""Explicit vector arithmetic, and the elementary functions and random numbers built on it."""

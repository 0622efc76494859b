"""Inference on a model's parameters, and carrying on from the end of its data."""

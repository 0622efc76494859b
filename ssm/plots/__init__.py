"""Plots. Each takes `ax`, one axes or as many as it has panels, and returns the figure."""

from ssm.plots._paths import fit

__all__ = ["fit"]

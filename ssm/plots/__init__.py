"""Plots. Each takes `ax`, one axes or as many as it has panels, and returns the figure."""

from ssm.plots._paths import fit
from ssm.plots._simulation import ess, particle_paths, weights

__all__ = ["ess", "fit", "particle_paths", "weights"]

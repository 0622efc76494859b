"""Plots. Each takes `ax`, one axes or as many as it has panels, and returns the figure."""

from ssm.plots._chains import chains
from ssm.plots._estimates import compare, components, forecast, path
from ssm.plots._paths import fit
from ssm.plots._profile import profile
from ssm.plots._regimes import regimes
from ssm.plots._residuals import auxiliary, cusum, residuals
from ssm.plots._simulation import ess, particle_paths, weights
from ssm.plots._traces import trace

__all__ = [
    "auxiliary",
    "chains",
    "compare",
    "components",
    "cusum",
    "ess",
    "fit",
    "forecast",
    "particle_paths",
    "path",
    "profile",
    "regimes",
    "residuals",
    "trace",
    "weights",
]

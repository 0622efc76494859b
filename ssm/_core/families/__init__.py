"""Observation densities. The built-in ones have vectorised log densities in `ssm_kernels.families`."""

"""Observation densities. A family is one module here, and one of the same name in the kernels."""

"""Numba kernels behind `ssm`: arrays in, arrays and a status code out. Private to the library."""

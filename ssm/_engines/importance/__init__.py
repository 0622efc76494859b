"""Gaussian approximations to non-Gaussian systems, and importance sampling from them."""

"""Many series, and many runs."""

"""Reading time series from text files and workbooks."""

from ssm._io.reader import read, read_series

__all__ = ["read", "read_series"]

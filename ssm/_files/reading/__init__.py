"""Reading time series from text files and workbooks."""

from ssm._files.reading.reader import read, read_series

__all__ = ["read", "read_series"]

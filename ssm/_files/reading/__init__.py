"""Reading time series from text files and workbooks."""

from ssm._files.reading.long import SeveralSeries
from ssm._files.reading.reader import read, read_groups, read_series

__all__ = ["SeveralSeries", "read", "read_groups", "read_series"]

"""Checking a model against its data."""

from ssm._api.backtesting import backtest
from ssm._diagnostics.descriptive import describe
from ssm._diagnostics.report import Diagnostics, diagnose
from ssm._diagnostics.trend import trend_test

__all__ = ["Diagnostics", "backtest", "describe", "diagnose", "trend_test"]

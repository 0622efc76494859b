"""State space time series analysis."""

from ssm._errors import InputError, NumericalError, SSMWarning, UnidentifiedError

__all__ = ["InputError", "NumericalError", "SSMWarning", "UnidentifiedError"]

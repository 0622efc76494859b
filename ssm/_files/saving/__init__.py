"""Saved fits, posteriors and filters: the container, how objects are written in it, and what each kind holds."""

from ssm._files.saving.records import load, save_fit, save_live, save_posterior

__all__ = ["load", "save_fit", "save_live", "save_posterior"]

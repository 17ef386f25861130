"""Tracking a state with a `Density` as the belief."""

from snpcvx.filtering.filter import Filter

__all__ = ["Filter"]

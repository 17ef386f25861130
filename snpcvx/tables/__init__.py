"""Users' files as tables of samples."""

from snpcvx.tables.reading import read_samples

__all__ = ["read_samples"]

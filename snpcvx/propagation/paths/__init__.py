"""The distribution of a model's whole paths through time."""

from snpcvx.propagation.paths.following import analyse_paths, propagate_paths
from snpcvx.propagation.paths.tube import Tube

__all__ = ["Tube", "analyse_paths", "propagate_paths"]

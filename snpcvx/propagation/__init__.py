"""The distribution of a model's outputs on a budget of runs, through a surrogate."""

from snpcvx.propagation.analysing import analyse
from snpcvx.propagation.paths import Tube, analyse_paths, propagate_paths
from snpcvx.propagation.propagating import propagate
from snpcvx.propagation.result import Propagation

__all__ = ["Propagation", "Tube", "analyse", "analyse_paths", "propagate", "propagate_paths"]

"""Dynamical systems as models, runs of a model on random inputs, and propagation through surrogates."""

from snpcvx.dynamics import systems
from snpcvx.dynamics.analysis import analyse
from snpcvx.dynamics.propagation import Propagation, propagate
from snpcvx.dynamics.runs import Runs
from snpcvx.dynamics.simulation import simulate

__all__ = ["Propagation", "Runs", "analyse", "propagate", "simulate", "systems"]

"""Dynamical systems as models, and runs of a model on random inputs."""

from snpcvx.dynamics import systems
from snpcvx.dynamics.simulation import Runs, simulate

__all__ = ["Runs", "simulate", "systems"]

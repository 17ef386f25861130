"""Input laws, samplers, calling a model safely, and the run file."""

from snpcvx.simulation.runs import Runs
from snpcvx.simulation.simulating import simulate

__all__ = ["Runs", "simulate"]

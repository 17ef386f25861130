"""Mixtures of SNP densities chosen by cross-validation, and probabilities with error bars."""

from snpcvx.estimation.estimating import Estimate, estimate
from snpcvx.estimation.intervals import Probability, Quantile

__all__ = ["Estimate", "Probability", "Quantile", "estimate"]

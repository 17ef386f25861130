"""Semi-nonparametric densities, fitted by convex optimisation."""

__version__ = "0.1.0"

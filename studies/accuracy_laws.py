"""The cases of accuracy.toml that are not dynamical systems."""

import numpy as np


def cartesian(inputs):
    """Convert range and bearing, in degrees, to east and north."""
    distance, bearing = inputs[:, 0], np.radians(inputs[:, 1])
    return np.column_stack([distance * np.sin(bearing), distance * np.cos(bearing)])


def lognormal(inputs):
    return np.exp(inputs)


def student(inputs):
    """Divide normal columns by the root of the last, a chi-squared over its degrees of freedom."""
    return inputs[:, :-1] / np.sqrt(inputs[:, -1:])


def unchanged(inputs):
    return inputs

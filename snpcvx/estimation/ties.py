"""Columns that a smooth density cannot follow: piles of equal values, and values on a lattice."""

import numpy as np

from snpcvx._arrays import Vector

FLAG_LEVELS = 3
"""A column with so few values is a mode of the model, and not a quantity."""
_LEAST_PILE = 3
"""Two equal values may be a copied row. Three are taken for a value that the model returns again and again."""
_FINEST = 1e-5
"""A lattice whose step is less than this share of the column's range is only the rounding of its digits."""


def piles(column: Vector) -> Vector:
    """Return the values that several rows have exactly."""
    values, counts = np.unique(column, return_counts=True)
    return values[counts >= _LEAST_PILE]


def lattice_step(column: Vector) -> float:
    """Return the step if the values are whole numbers, or repeat on an even lattice; otherwise 0."""
    values = np.unique(column)
    if len(values) < 2:
        return 0.0
    gaps, span = np.diff(values), values[-1] - values[0]
    if span * _FINEST < 1 and np.abs(values).max() < 1 / np.finfo(float).eps and not (values % 1).any():
        return float(np.gcd.reduce(gaps.astype(np.int64)))
    if len(values) == len(column) or gaps.min() < _FINEST * span:
        return 0.0
    multiples = gaps / gaps.min()
    return (
        float(span / np.rint(multiples).sum()) if np.allclose(multiples, np.rint(multiples), 0, 1e-4) else 0.0
    )


def largest_pile(column: Vector, weights: Vector, repeats: float | None) -> tuple[float, float, float]:
    """Return the tied value with the most weight, that weight and its number of samples; or NaN and zeros.

    The rows stand for `repeats` samples in all, or with None for one each.
    """
    values, group, rows = np.unique(column, return_inverse=True, return_counts=True)
    masses = np.bincount(group, weights)
    counts = np.rint(masses * repeats) if repeats else rows
    best = np.argmax(tied := masses * (counts >= (1 if lattice_step(column) else _LEAST_PILE)))
    return (
        (float(values[best]), float(masses[best]), float(counts[best])) if tied[best] else (np.nan, 0.0, 0.0)
    )


def is_categorical(column: Vector) -> bool:
    """Say whether the rows keep returning to the same few values."""
    return 2 * len(np.unique(column)) <= len(column)

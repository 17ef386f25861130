"""A sum of squares multiplied out, as one series of twice the order."""

from functools import lru_cache

import numpy as np
from scipy import special

from snpcvx._arrays import Array, Matrix, row_blocks
from snpcvx.hermite.basis import table
from snpcvx.hermite.indices import multi_indices

HIGHEST_SQUARED = 10
"""Multiplying out makes an integral linear in the coefficients, but loses digits like ``3 ** order``."""


@lru_cache(maxsize=16)
def squaring(order: int) -> tuple[Matrix, Matrix]:
    """Return matrices from a series to its values at nodes, and from its squares there to their series."""
    nodes, weights = special.roots_hermitenorm(2 * order + 1)
    return table(nodes, order).T, table(nodes, 2 * order) * (weights / weights.sum())


def _along_each(matrix: Matrix, grid: Array, dim: int) -> Array:
    """Apply a matrix along each of the first `dim` axes of a grid, which are moved to the end."""
    for _ in range(dim):
        grid = grid.reshape(matrix.shape[1], -1).T @ matrix.T
    return grid


def squared(series: Array, dim: int, order: int) -> Array:
    """Return the sums of squares of ``(k, M, r)`` series, as k grids with one axis a coordinate."""
    size, (to_values, to_series) = 2 * order + 1, squaring(order)
    result = np.empty((len(series), *[size] * dim))
    for block in row_blocks(len(series), series.shape[2] * size**dim):
        part = series[block].transpose(1, 0, 2)
        grid = np.zeros((*[order + 1] * dim, *part.shape[1:]))
        grid[*multi_indices(dim, order).T] = part
        values = _along_each(to_values, grid, dim).reshape(*part.shape[1:], -1)
        result[block] = _along_each(to_series, np.einsum("krn,krn->nk", values, values), dim).reshape(
            -1, *[size] * dim
        )
    return result

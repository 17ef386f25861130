"""Exact operations on series: changes of frame, products with a linear form, and integrating out."""

from functools import lru_cache

import numpy as np

from snpcvx._arrays import Array, Indices, Matrix, Vector, gram_factor
from snpcvx.hermite.indices import count, ladder, multi_indices, positions, split


def lowered(series: Matrix, dim: int, order: int) -> Array:
    """Return the derivative along each axis, ``(dim, M, r)``, padded to the same order."""
    raised, roots = ladder(dim, order)
    result = np.zeros((dim, *series.shape))
    result[:, : raised.shape[1]] = series[raised] * roots[:, :, None]
    return result


def times_linear(series: Matrix, order: int, slopes: Matrix, offsets: Vector) -> Matrix:
    """Multiply series r by ``offsets[r] + slopes[:, r] @ z``, which raises the order by one."""
    dim = len(slopes)
    raised, roots = ladder(dim, order + 1)
    inner = count(dim, order - 1)
    result = np.zeros((count(dim, order + 1), series.shape[1]))
    result[: len(series)] = series * offsets
    for axis in range(dim):
        # z h_n = sqrt(n + 1) h_(n+1) + sqrt(n) h_(n-1)
        scaled, root = series * slopes[axis], roots[axis, :, None]
        result[raised[axis]] += root * scaled
        result[:inner] += root[:inner] * scaled[raised[axis, :inner]]
    return result


@lru_cache(maxsize=256)
def _recurrence(dim: int, degree: int) -> tuple[Indices, Indices, Indices, Vector]:
    """For the indices of one degree: the axis to recur on, two ancestors along it, and the entry there."""
    indices = multi_indices(dim, degree)[count(dim, degree - 1) :]
    axis = indices.argmax(axis=1)
    step = np.eye(dim, dtype=np.intp)[axis]
    parent = positions(indices - step) - count(dim, degree - 2)
    grandparent = np.maximum(positions(np.maximum(indices - 2 * step, 0)) - count(dim, degree - 3), 0)
    entry = indices.max(axis=1)
    return axis, parent, np.where(entry > 1, grandparent, 0), entry.astype(float)


def substitute(series: Matrix, order: int, matrix: Matrix, offset: Vector) -> Matrix:
    """Re-expand series in z as series in u, where ``z = offset + matrix @ u``."""
    dim, new_dim = matrix.shape
    result = np.zeros((count(new_dim, order), series.shape[1]))
    result[0] = series[0]
    # A column holds one old basis function in the new basis; the three-term recurrence builds each degree.
    older: Matrix = np.zeros((0, 1))
    old: Matrix = np.ones((1, 1))
    for degree in range(1, order + 1):
        axis, parent, grandparent, entry = _recurrence(dim, degree)
        new = times_linear(old[:, parent], degree - 1, matrix[axis].T, offset[axis])
        new[: len(older)] -= np.sqrt(entry - 1) * older[:, grandparent]
        new /= np.sqrt(entry)
        result[: len(new)] += new @ series[count(dim, degree - 1) : count(dim, degree)]
        older, old = old, new
    return result


def rotate(series: Matrix, order: int, rotation: Matrix) -> Matrix:
    """Re-expand series in z as series in u, where ``z = rotation @ u``."""
    if np.array_equal(rotation, np.eye(len(rotation))):
        return series
    return substitute(series, order, rotation, np.zeros(len(rotation)))


def compress(series: Matrix) -> Matrix:
    """Return at most M series with the same sum of squares."""
    series = series[:, series.any(axis=0)] if series.any() else series[:, :1]
    return gram_factor(series.T).T if series.shape[1] > len(series) else series


def integrate_out(series: Matrix, dim: int, order: int, keep: int) -> Matrix:
    """Average a sum of squares over all but its first `keep` standard normal coordinates.

    By orthonormality, each multi-index of the other coordinates leaves one square.
    """
    if keep == dim:
        return series
    grid = split(series, dim, order, keep)
    return compress(grid.reshape(len(grid), -1))

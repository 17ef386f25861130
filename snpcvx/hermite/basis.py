"""The basis at points, and sums over it that never form it whole."""

from math import sqrt

import numpy as np

from snpcvx._arrays import Array, Matrix, Vector, row_blocks
from snpcvx.hermite.indices import count, halves, split


def table(z: Array, order: int) -> Array:
    """Return ``h_0(z), ..., h_order(z)`` along a new first axis."""
    values = np.empty((order + 1, *z.shape))
    values[0] = 1.0
    if order:
        values[1] = z
    for n in range(1, order):
        row = np.multiply(z, values[n], out=values[n + 1])
        row -= sqrt(n) * values[n - 1]
        row *= 1 / sqrt(n + 1)
    return values


def products(tables: Array) -> Matrix:
    """Multiply out ``(order + 1, d, n)`` one-dimensional tables into the ``(M, n)`` basis."""
    size, dim, n = tables.shape
    if dim == 0:
        return np.ones((1, n))
    rest = tables[:, -1]
    for done in range(1, dim):
        factor = tables[:, dim - 1 - done]
        values = np.empty((count(done + 1, size - 1), n))
        edges = [count(done, k) for k in range(-1, size)]
        start = 0
        for k in range(size):
            if done == 1:
                np.multiply(rest[: k + 1], factor[k::-1], out=values[start : start + k + 1])
            else:
                for j in range(k + 1):
                    low, high = edges[j], edges[j + 1]
                    np.multiply(rest[low:high], factor[k - j], out=values[start + low : start + high])
            start += edges[k + 1]
        rest = values
    return rest


def basis(z: Matrix, order: int) -> Matrix:
    """Return the ``(M, n)`` basis at the ``(d, n)`` points `z`."""
    return products(table(z, order))


def _blocks(z: Matrix, order: int, series: int = 1) -> tuple[int, list[slice]]:
    """Choose how many coordinates lead, and the blocks of points."""
    dim, n = z.shape
    leading = (dim + 1) // 2
    width = count(leading, order) + count(dim - leading, order) * (1 + series) + dim * (order + 1)
    return leading, row_blocks(n, min(width, 1024))


def evaluate(series: Matrix, z: Matrix, order: int, *, squared_basis: bool = False) -> Matrix:
    """Return the ``(r, n)`` values of ``(M, r)`` series, contracting half of the coordinates at a time."""
    r = series.shape[1]
    leading, blocks = _blocks(z, order, r)
    grid = split(series, len(z), order, leading)
    contraction = grid.reshape(len(grid), -1).T
    values = np.empty((r, z.shape[1]))
    for block in blocks:
        tables = table(z[:, block], order)
        if squared_basis:
            tables *= tables
        partial = (contraction @ products(tables[:, :leading])).reshape(grid.shape[1], r, -1)
        np.einsum("trn,tn->rn", partial, products(tables[:, leading:]), out=values[:, block])
    return values


def project(weights: Vector, z: Matrix, order: int) -> Vector:
    """Return ``sum_i weights_i h(z_i)``: the adjoint of `evaluate`."""
    leading, blocks = _blocks(z, order)
    grid = np.zeros((count(leading, order), count(len(z) - leading, order)))
    for block in blocks:
        tables = table(z[:, block], order)
        grid += products(tables[:, :leading]) @ (products(tables[:, leading:]) * weights[block]).T
    return grid[halves(len(z), order, leading)]

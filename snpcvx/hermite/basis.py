"""The basis at points, and sums over it that never form it whole."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from math import factorial, prod, sqrt

import numpy as np
from numpy.polynomial import hermite_e

from snpcvx._arrays import Array, Indices, Matrix, Vector, row_blocks
from snpcvx.hermite.indices import count, halves, multi_indices

Tabulate = Callable[[Array, int, Array], Array]

_BLOCK = 3000
"""Points a block: enough to hide the cost of a call, and few enough to stay in the cache."""
_MOST_PADDING = 8
"""Contracting half of the coordinates at a time pads a series with zeros. Past this factor, it does not pay."""


def table(z: Array, order: int, out: Array | None = None) -> Array:
    """Return ``h_0(z), ..., h_order(z)`` along a new first axis."""
    values = np.empty((order + 1, *z.shape), np.result_type(z, np.float32)) if out is None else out
    values[0] = 1.0
    if order:
        values[1] = z
    for n in range(1, order):
        row = np.multiply(z, values[n], out=values[n + 1])
        row -= sqrt(n) * values[n - 1]
        row *= 1 / sqrt(n + 1)
    return values


def products(tables: Array, out: Matrix | None = None) -> Matrix:
    """Multiply out ``(order + 1, d, n)`` one-dimensional tables into the ``(M, n)`` basis."""
    size, dim, n = tables.shape
    if dim == 0:
        return np.ones((1, n))
    rest = tables[:, -1]
    for done in range(1, dim):
        factor = tables[:, dim - 1 - done]
        shape = (count(done + 1, size - 1), n)
        values = out if out is not None and done == dim - 1 else np.empty(shape, tables.dtype)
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


def _squared_table(z: Array, order: int, out: Array) -> Array:
    return np.square(table(z, order, out), out=out)


def _power_table(z: Array, order: int, out: Array) -> Array:
    out[0] = 1.0
    out[1:2] = z
    for n in range(1, order):
        np.multiply(out[1], out[n], out=out[n + 1])
    return out


@lru_cache(maxsize=32)
def in_powers(dim: int, order: int) -> Matrix:
    """Return the matrix whose column a holds the monomial coefficients of ``h_a``."""
    line = np.zeros((order + 1, order + 1))
    for n in range(order + 1):
        line[: n + 1, n] = hermite_e.herme2poly(np.eye(n + 1)[n]) / sqrt(factorial(n))
    return prod(
        (line[np.ix_(entries, entries)] for entries in multi_indices(dim, order).T), start=np.ones((1, 1))
    )


def _suits_powers(dim: int, order: int) -> bool:
    """Say whether monomials, whose table takes a quarter of the time, may stand in for the basis.

    Up to order 10 they lose at most three digits to cancellation.
    """
    return order <= 10 and dim <= 4


def _by_powers(z: Matrix, order: int) -> bool:
    return _suits_powers(len(z), order) and z.shape[1] >= _BLOCK


@contextmanager
def _unbuffered() -> Iterator[None]:
    """Keep NumPy from copying short rows through its buffers, which doubles the cost of these products."""
    with np.errstate():
        np.setbufsize(16)
        yield


def _factors(z: Matrix, order: int, tabulate: Tabulate) -> Iterator[tuple[slice, Matrix, Matrix]]:
    """Yield blocks of points, each with the bases of the leading and of the trailing half of the coordinates.

    The blocks share their memory, since fresh pages cost as much as the arithmetic.
    """
    dim, n = z.shape
    leading, width = (dim + 1) // 2, min(n, _BLOCK)
    tables = np.empty((dim, order + 1, width)).transpose(1, 0, 2)
    first, second = (np.empty((count(part, order), width)) for part in (leading, dim - leading))
    for block in row_blocks(n, 1, _BLOCK):
        size = block.stop - block.start
        values = tabulate(z[:, block], order, tables[..., :size])
        yield (
            block,
            products(values[:, :leading], first[:, :size]),
            products(values[:, leading:], second[:, :size]),
        )


def _contraction(series: Array, dim: int, leading: int, order: int, by_powers: bool) -> Array:
    """Turn ``(..., M, r)`` series into matrices that act on the basis of the `leading` coordinates.

    Their rows run over the basis of the other coordinates, and then over the r series.
    """
    first, second = halves(dim, order, leading)
    grid = np.zeros(
        (*series.shape[:-2], series.shape[-1], count(dim - leading, order), count(leading, order))
    )
    grid[..., second, first] = series.mT
    if by_powers:
        grid = in_powers(dim - leading, order) @ grid @ in_powers(leading, order).T
    return grid.swapaxes(-2, -3).reshape(*series.shape[:-2], -1, grid.shape[-1])


class ManySeries:
    """``(k, M, r)`` series, to be evaluated each at points of its own."""

    def __init__(self, series: Array, dim: int, order: int) -> None:
        half = (dim + 1) // 2
        halving_pays = count(half, order) * count(dim - half, order) <= _MOST_PADDING * count(dim, order)
        self._order, self._leading = order, half if halving_pays else dim
        self._tabulate: Tabulate = _power_table if _suits_powers(dim, order) else table
        self._matrices = _contraction(series, dim, self._leading, order, _suits_powers(dim, order))
        self.width = dim * (order + 1) + sum(self._matrices.shape[1:])
        """The numbers held for each point."""

    def squares(self, owner: Indices, z: Array) -> Matrix:
        """Return the sum of squares of series ``owner[t]`` at the points ``z[:, t]``, for ``(d, t, n)`` points."""
        dim, tiles, n = z.shape
        with _unbuffered():
            tables = np.empty((dim, self._order + 1, tiles * n)).transpose(1, 0, 2)
            self._tabulate(z.reshape(dim, -1), self._order, tables)
            first, second = products(tables[:, : self._leading]), products(tables[:, self._leading :])
        partial = np.empty((self._matrices.shape[1], tiles, n))
        np.matmul(
            self._matrices[owner],
            first.reshape(-1, tiles, n).transpose(1, 0, 2),
            out=partial.transpose(1, 0, 2),
        )
        values = np.einsum("trn,tn->rn", partial.reshape(len(second), -1, tiles * n), second)
        return np.einsum("rn,rn->n", values, values).reshape(tiles, n)


def evaluate(series: Matrix, z: Matrix, order: int, *, squared_basis: bool = False) -> Matrix:
    """Return the ``(r, n)`` values of ``(M, r)`` series, contracting half of the coordinates at a time."""
    r, by_powers = series.shape[1], not squared_basis and _by_powers(z, order)
    tabulate: Tabulate = _squared_table if squared_basis else _power_table if by_powers else table
    contraction = _contraction(series, len(z), (len(z) + 1) // 2, order, by_powers)
    values = np.empty((r, z.shape[1]))
    with _unbuffered():
        for block, first, second in _factors(z, order, tabulate):
            partial = (contraction @ first).reshape(len(second), r, -1)
            np.einsum("trn,tn->rn", partial, second, out=values[:, block])
    return values


def project(weights: Vector, z: Matrix, order: int) -> Vector:
    """Return ``sum_i weights_i h(z_i)``: the adjoint of `evaluate`."""
    leading = (len(z) + 1) // 2
    grid = np.zeros((count(len(z) - leading, order), count(leading, order)))
    with _unbuffered():
        for block, first, second in _factors(z, order, _power_table if _by_powers(z, order) else table):
            grid += (second * weights[block]) @ first.T
    if _by_powers(z, order):
        grid = in_powers(len(z) - leading, order).T @ grid @ in_powers(leading, order)
    return grid.T[halves(len(z), order, leading)]

"""Exact operations on series: changes of frame, products with a linear form, and integrating out.

Series are ``(M, r)``. Where an argument is written with ``...``, leading axes run over many problems at once.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from snpcvx._arrays import Array, Indices, Matrix, Vector, gram_factor, row_blocks
from snpcvx.hermite.indices import count, halves, ladder, multi_indices, positions


def lowered(series: Array, dim: int, order: int) -> Array:
    """Return the derivative of ``(..., M, r)`` series along each axis, ``(..., dim, M, r)``."""
    raised, roots = ladder(dim, order)
    result = np.zeros((*series.shape[:-2], dim, *series.shape[-2:]))
    result[..., : raised.shape[1], :] = series[..., raised, :] * roots[:, :, None]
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


class Descent(NamedTuple):
    """How the multi-indices b of one degree come from those of the degree below.

    Each is ``a + e_axis``, along its largest entry, where `parent` is the place of a within its degree and
    `root` is ``sqrt(b_axis)``. For each axis j, `lower` is the place of ``a - e_j`` within its degree, and
    `lower_root` is ``sqrt(a_j)``.
    """

    axis: Indices
    parent: Indices
    root: Vector
    lower: Indices
    lower_root: Matrix


@lru_cache(maxsize=256)
def descent(dim: int, degree: int) -> Descent:
    indices = multi_indices(dim, degree)[count(dim, degree - 1) :]
    axis, steps = indices.argmax(axis=1), np.eye(dim, dtype=np.intp)
    parents = indices - steps[axis]
    lower = np.array([positions(np.maximum(parents - step, 0)) for step in steps]) - count(dim, degree - 3)
    return Descent(
        axis,
        positions(parents) - count(dim, degree - 2),
        np.sqrt(indices.max(axis=1)),
        np.where(parents.T > 0, lower, 0),
        np.sqrt(parents.T),
    )


def expectations(
    order: int, start: Array, mean: Array, excess: Array | None, flux: Callable[[int], Array] | None = None
) -> list[Array]:
    """Return the integrals of the basis under Gaussians, as one ``(m, n)`` block a degree.

    The n Gaussians have the masses `start`, the ``(d, n)`` means, and covariances that are the identity plus
    the ``(d, d, n)`` `excess`, or the identity. By Stein's lemma each degree follows from the two below. If the
    Gaussians are cut off, ``flux(degree)`` gives the term that their boundaries add to it.
    """
    blocks = [start[None]]
    for degree in range(1, order + 1):
        step = descent(len(mean), degree)
        new = mean[step.axis] * blocks[-1][step.parent]
        if excess is not None and degree > 1:
            older = blocks[-2][step.lower]
            older *= step.lower_root[:, :, None]
            new += np.einsum("jmn,jmn->mn", excess[:, step.axis], older)
        if flux:
            new += flux(degree)
        new /= step.root[:, None]
        blocks.append(new)
    return blocks


def _derivatives(series: Array, order: int, matrix: Array) -> Iterator[Array]:
    """Yield ``d^b P / sqrt(b!)`` along the columns of `matrix`, for the b of each degree, as series in z.

    Here the last axis runs over the problems: `series` is ``(M, r, n)``, and each result ``(M', m, r, n)``.
    """
    dim, new_dim = matrix.shape[:2]
    yield (current := series[:, None])
    for degree in range(1, order + 1):
        (raised, roots), step = ladder(dim, order - degree + 1), descent(new_dim, degree)
        slopes = current[raised[:, :, None], step.parent]
        slopes *= roots[:, :, None, None, None]
        yield (current := np.einsum("iabrn,ibn->abrn", slopes, matrix[:, step.axis] / step.root[:, None]))


def substitute(series: Array, order: int, matrix: Array, offset: Array | None = None) -> Array:
    """Re-expand ``(..., M, r)`` series in z as series in u, where ``z = offset + matrix @ u``.

    Without an offset, `matrix` is a rotation. A new coefficient is the mean of a derivative along u.
    """
    (dim, new_dim), (size, squares) = matrix.shape[-2:], series.shape[-2:]
    if not order:
        return series
    old, linear = series.reshape(-1, size, squares), matrix.reshape(-1, dim, new_dim).transpose(1, 2, 0)
    if offset is None:
        means = np.ones((1, len(old)))
    else:
        excess = np.einsum("ikn,jkn->ijn", linear, linear) - np.eye(dim)[:, :, None]
        means = np.vstack(expectations(order, np.ones(len(old)), offset.reshape(-1, dim).T, excess))
    result = np.empty((len(old), count(new_dim, order), squares))
    work = count(dim + new_dim, order)
    for columns in row_blocks(squares, work):
        for rows in row_blocks(len(old), work * (columns.stop - columns.start)):
            blocks = [
                np.einsum("abrn,an->nbr", each[: len(means)], means[: len(each), rows])
                for each in _derivatives(old[rows, :, columns].transpose(1, 2, 0), order, linear[..., rows])
            ]
            result[rows, :, columns] = np.concatenate(blocks, axis=1)
    return result.reshape(*series.shape[:-2], -1, squares)


def rotate(series: Array, order: int, rotation: Array) -> Array:
    """Re-expand ``(..., M, r)`` series in z as series in u, where ``z = rotation @ u``."""
    return series if (rotation == np.eye(rotation.shape[-1])).all() else substitute(series, order, rotation)


def compress(series: Array) -> Array:
    """Return at most M series with the same sum of squares as ``(..., M, r)`` ones."""
    used = series.reshape(-1, series.shape[-1]).any(axis=0)
    series = series[..., used] if used.any() else series[..., :1]
    return gram_factor(series.mT).mT if series.shape[-1] > series.shape[-2] else series


def integrate_out(series: Array, dim: int, order: int, keep: int) -> Array:
    """Average ``(..., M, r)`` sums of squares over all but their first `keep` standard normal coordinates.

    By orthonormality, each multi-index of the other coordinates leaves one square.
    """
    if keep == dim or not order:
        return series
    first, rest = halves(dim, order, keep)
    grid = np.zeros((*series.shape[:-2], count(keep, order), count(dim - keep, order), series.shape[-1]))
    grid[..., first, rest, :] = series
    return compress(grid.reshape(*grid.shape[:-2], -1))

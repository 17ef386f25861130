"""Multi-indices in graded order: by total degree, then by the order of all but the first entry."""

from functools import lru_cache
from math import comb

import numpy as np
from scipy import special

from snpcvx._arrays import Array, Indices, Vector, frozen


def count(dim: int, order: int) -> int:
    """Return the number of multi-indices of total degree at most `order`."""
    return comb(dim + order, dim) if order >= 0 else 0


@lru_cache(maxsize=256)
def multi_indices(dim: int, order: int) -> Indices:
    """Return every multi-index of total degree at most `order`, one a row. Lower orders are prefixes."""
    if dim == 0:
        return frozen(np.zeros((1, 0), dtype=np.intp))
    rest = multi_indices(dim - 1, order)
    blocks = [rest[: count(dim - 1, k)] for k in range(order + 1)]
    return frozen(
        np.vstack([np.column_stack([k - block.sum(axis=1), block]) for k, block in enumerate(blocks)])
    )


def positions(indices: Indices) -> Indices:
    """Return the row of `multi_indices` that holds each given multi-index."""
    remaining = np.cumsum(indices[:, ::-1], axis=1)
    dims = np.arange(1, indices.shape[1] + 1)
    return np.rint(special.binom(remaining + dims - 1, dims)).astype(np.intp).sum(axis=1)


@lru_cache(maxsize=256)
def degrees(dim: int, order: int) -> Indices:
    return frozen(multi_indices(dim, order).sum(axis=1))


def factorials(indices: Indices) -> Vector:
    """Return ``a!`` for each multi-index: the diagonal of the paper's Q."""
    return special.gamma(np.arange(1.0, indices.max(initial=0) + 2))[indices].prod(axis=1)


@lru_cache(maxsize=256)
def ladder(dim: int, order: int) -> tuple[Indices, Array]:
    """Return, for each axis j and each index a below `order`, the position of a + e_j and sqrt(a_j + 1)."""
    below = multi_indices(dim, order)[: count(dim, order - 1)]
    raised = np.array([positions(below + step) for step in np.eye(dim, dtype=np.intp)], dtype=np.intp)
    return frozen(raised), frozen(np.sqrt(below.T + 1.0))


@lru_cache(maxsize=256)
def halves(dim: int, order: int, leading: int) -> tuple[Indices, Indices]:
    """Return the positions of the first `leading` entries of each multi-index, and of the others."""
    indices = multi_indices(dim, order)
    return frozen(positions(indices[:, :leading])), frozen(positions(indices[:, leading:]))


def split(series: Array, dim: int, order: int, leading: int) -> Array:
    """Give a series two axes: the multi-index of its first `leading` coordinates, and that of the others."""
    grid = np.zeros((count(leading, order), count(dim - leading, order), *series.shape[1:]))
    grid[halves(dim, order, leading)] = series
    return grid

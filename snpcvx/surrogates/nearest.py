"""The runs nearest to many points."""

import numpy as np
from scipy.spatial import KDTree

from snpcvx._arrays import Indices, Matrix, row_blocks

_TREE_DIMENSIONS, _TREE_RUNS = 4, 200
"""In more dimensions, or among fewer runs, a tree prunes so little that one matrix product with them all is quicker."""


def nearest_of(runs: Matrix, points: Matrix, count: int) -> Indices:
    """Return the rows of a few of the `runs` nearest to each point, nearest first, by comparing them all."""
    rows = np.empty((len(points), count), dtype=np.intp)
    # A point's own square is the same for every run, and so is left out.
    factors = np.vstack([-2 * runs.T, np.square(runs).sum(axis=1)])
    padded = np.column_stack([points, np.ones(len(points))])
    for block in row_blocks(len(points), len(runs), 1 << 16):
        squares = padded[block] @ factors
        for k in range(count):
            rows[block, k] = best = squares.argmin(axis=1)
            if k < count - 1:
                squares[np.arange(len(best)), best] = np.inf
    return rows


def nearest_rows(tree: KDTree, points: Matrix, count: int) -> tuple[Matrix, Indices]:
    """Return the distances to a few of the tree's rows nearest to each point, and those rows, nearest first."""
    if tree.m <= _TREE_DIMENSIONS and tree.n > _TREE_RUNS:
        return tree.query(points, range(1, count + 1))
    rows, distances = nearest_of(tree.data, points, count), np.empty((len(points), count))
    for k in range(count):
        gaps = points - tree.data.take(rows[:, k], axis=0)
        distances[:, k] = np.sqrt(np.einsum("nd,nd->n", gaps, gaps))
    return distances, rows

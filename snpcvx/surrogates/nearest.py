"""The runs nearest to many points."""

import numpy as np
from scipy.spatial import KDTree

from snpcvx._arrays import Indices, Matrix, row_blocks

_TREE_DIMENSIONS = 4
"""In more dimensions a tree prunes so little that one matrix product with all the runs is quicker."""


def nearest_rows(tree: KDTree, points: Matrix, count: int) -> tuple[Matrix, Indices]:
    """Return the distances to a few of the tree's rows nearest to each point, and those rows, nearest first."""
    if tree.m <= _TREE_DIMENSIONS:
        return tree.query(points, range(1, count + 1))
    rows, halves = np.empty((len(points), count), dtype=np.intp), np.square(tree.data).sum(axis=1) / 2
    distances = np.empty(rows.shape)
    for block in row_blocks(len(points), tree.n, 1 << 16):
        nearness = points[block] @ tree.data.T - halves
        for k in range(count):
            rows[block, k] = best = nearness.argmax(axis=1)
            nearness[np.arange(len(best)), best] = -np.inf
            distances[block, k] = np.linalg.norm(points[block] - tree.data[best], axis=1)
    return distances, rows

"""Sets of input columns that are independent of all the others."""

from dataclasses import dataclass

import numpy as np

from snpcvx._arrays import Indices, Matrix

_ROUNDING = 1e-7
"""A smaller correlation, or a thinner direction, is the rounding error of a matrix's square root."""


@dataclass(frozen=True, eq=False)
class Block:
    """Input `columns` that depend on the standard normals only along orthonormal ``(rank, k)`` `axes`.

    No other block shares those directions. A fixed input has none.
    """

    columns: Indices
    axes: Matrix


def linear_blocks(factor: Matrix) -> list[Block]:
    """Return the blocks of ``factor @ u``: the columns that are joined by a chain of correlations."""
    from scipy.sparse.csgraph import connected_components

    spread = np.linalg.norm(factor, axis=1, keepdims=True)
    unit = factor / np.where(spread > 0, spread, 1.0)
    count, labels = connected_components(np.abs(unit @ unit.T) > _ROUNDING, directed=False)
    blocks = []
    for columns in (np.flatnonzero(labels == k) for k in range(count)):
        axes, lengths, _ = np.linalg.svd(unit[columns].T, full_matrices=False)
        blocks.append(Block(columns, axes[:, lengths > _ROUNDING]))
    return blocks

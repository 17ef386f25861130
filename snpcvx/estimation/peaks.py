"""Sorting cheap draws into peaks with valleys between them, which one smooth fit should not span."""

from collections.abc import Callable

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from snpcvx._arrays import Indices, Mask, Matrix, Vector, squared_distances

MOST_GROUPS = 128
"""Every group takes at least one component, and every later question costs in proportion to those."""
_NEIGHBOURS = 16
"""The draws behind each estimate of the density, whose logarithm then scatters by about 1/4."""
_VALLEY = 2.0
"""The nats by which the density must fall between two peaks: eight times that scatter."""
_DRAWS_A_STATE = 6
"""A peak needs this many effective draws for each of d + 1, or its covariance would be mostly noise."""
_MOST_SEARCHED, _MOST_DIMENSIONS = 2**13, 6
"""Past these the search for neighbours costs more than the fit, and in more dimensions it sees few valleys."""
_PROBES, _UNEXPLAINED = 48, 1.0
"""A fit is checked at so many draws, and misses a peak if they lie this many nats denser: four times the scatter."""


def linked_labels(links: Mask) -> Indices:
    """Label the chains in a small symmetric table of links, each by its first member."""
    labels, earlier = np.arange(len(links)), None
    while earlier is None or (labels != earlier).any():
        earlier, labels = labels, np.where(links, labels, labels[:, None]).min(axis=1)
        labels = labels[labels]
    return labels


def rows_by_label(labels: Indices) -> list[Indices]:
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def _searchable(n: int, dim: int) -> bool:
    return n > max(2 * _DRAWS_A_STATE * (dim + 1), _NEIGHBOURS) and dim <= _MOST_DIMENSIONS


def hides_peaks(whitened: Matrix, weights: Vector, log_density: Callable[[Indices], Vector]) -> bool:
    """Say whether some draws lie far denser than a fit says, for a small share of the cost of `peaks`.

    `log_density` gives the fit at some of the rows, in the whitened frame. The weights sum to 1.
    """
    n, dim = whitened.shape
    if not _searchable(n, dim):
        return False
    rows = np.searchsorted(np.cumsum(weights), (np.arange(_PROBES) + 0.5) / _PROBES)
    # Single precision sorts twice as fast, and a distance that it rounds to nothing shows a peak all the same.
    squares = squared_distances(whitened[rows], whitened).astype(np.float32)
    reach = np.partition(squares, _NEIGHBOURS, axis=1)[:, _NEIGHBOURS, None]
    masses = (squares < reach) @ weights.astype(np.float32) - weights[rows]
    volumes = dim / 2 * np.log(np.pi * np.maximum(reach[:, 0], 1e-30)) - special.gammaln(dim / 2 + 1)
    return bool(
        (np.log(np.maximum(masses, 1e-6 * weights[rows])) - volumes - log_density(rows)).max() > _UNEXPLAINED
    )


def peaks(whitened: Matrix, weights: Vector) -> list[Indices]:
    """Group draws by the peak of their density that they climb to, joining peaks with no deep valley between.

    The density comes from each draw's nearest neighbours, so that narrow and light peaks count as any other.
    """
    n, dim = whitened.shape
    least = _DRAWS_A_STATE * (dim + 1)
    if not _searchable(n, dim):
        return [np.arange(n)]
    searched = np.arange(n)
    if n > _MOST_SEARCHED:
        searched = np.random.default_rng(0).choice(n, _MOST_SEARCHED, replace=False)
    tree, masses = KDTree(whitened[searched]), weights[searched] / weights[searched].max()
    distances, near = tree.query(whitened[searched], _NEIGHBOURS)
    heights = np.log(masses[near].sum(axis=1) + 1e-300) - dim * np.log(distances[:, -1] + 1e-300)
    rank = np.argsort(np.argsort(heights))
    top = near[np.arange(len(near)), rank[near].argmax(axis=1)]
    while not np.array_equal(top, top[top]):
        top = top[top]
    labels = _joined(top, near, heights, masses, least)
    if n > len(searched):
        labels = labels[tree.query(whitened)[1]] if np.ptp(labels) else np.zeros(n, dtype=np.intp)
    groups = rows_by_label(labels)
    return groups if len(groups) <= MOST_GROUPS else [np.arange(n)]


def _joined(top: Indices, near: Indices, heights: Vector, masses: Vector, least: int) -> Indices:
    """Cross the passes between peaks from the highest down, and join each lower peak that is slight or ill drawn."""
    summits, basin = np.unique(top, return_inverse=True)
    rows, columns = np.nonzero(basin[:, None] != basin[near])
    others = near[rows, columns]
    passes = np.minimum(heights[rows], heights[others])
    order = np.argsort(-passes)
    pairs = np.sort([basin[rows], basin[others]], axis=0)[:, order]
    first = np.sort(np.unique(pairs[0] * len(summits) + pairs[1], return_index=True)[1])
    parent, height = list(range(len(summits))), heights[summits].tolist()
    total, squares = np.bincount(basin, masses).tolist(), np.bincount(basin, masses**2).tolist()

    def root(peak: int) -> int:
        while parent[peak] != peak:
            parent[peak] = parent[parent[peak]]
            peak = parent[peak]
        return peak

    crossings = list(zip(pairs[:, first].T.tolist(), passes[order][first].tolist(), strict=True))
    # A peak's draws are counted only once all its slight neighbours have joined it.
    for by_count in (False, True):
        for pair, level in crossings:
            low, high = sorted(map(root, pair), key=height.__getitem__)
            few = by_count and any(total[each] ** 2 <= least * squares[each] for each in (low, high))
            if low != high and (few or height[low] - level < _VALLEY):
                parent[low] = high
                total[high] += total[low]
                squares[high] += squares[low]
    return np.array([root(peak) for peak in range(len(summits))])[basin]

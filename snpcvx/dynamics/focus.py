"""Placing runs where a surrogate may put outputs on the wrong side of a region's boundary."""

import numpy as np
from scipy.spatial import KDTree

from snpcvx._arrays import Indices
from snpcvx.density import Region
from snpcvx.dynamics.surrogate import Points, Surrogate

_SHORTLIST = 40


def next_batch(surrogate: Surrogate, pool: Points, done: Points, region: Region, size: int) -> Indices:
    """Return the rows of `pool` to run next: likely inputs near the boundary, far from each other and from `done`."""
    assert pool.normals is not None
    margin, error = surrogate.doubt(pool, surrogate(pool), region)
    located = surrogate.locate(pool)
    distance = KDTree(surrogate.locate(done)).query(located)[0]
    # Where the surrogate is sure of itself everywhere, the nearest points to the boundary still get checked.
    band = error + np.partition(np.abs(margin), 10 * size)[10 * size] + 1e-300
    with np.errstate(over="ignore"):
        appeal = -np.log1p(np.square(np.minimum(np.abs(margin) / band, 1e100))) * 2
    # The likelihood is tempered so that a less likely branch of the boundary is not starved.
    unlikeliness = 0.35 * np.square(pool.normals).sum(axis=1)
    appeal += np.log(error + 1e-3 * np.median(error) + 1e-300) / 2 - unlikeliness
    rows = np.argsort(-(appeal + 2 * np.log(distance + 1e-300)))[: max(_SHORTLIST * size, 2000)]
    located, appeal, distance = located[rows], appeal[rows], distance[rows]
    chosen = []
    for _ in range(size):
        chosen.append(best := int(np.argmax(appeal + 2 * np.log(distance + 1e-300))))
        appeal[best] = -np.inf
        distance = np.minimum(distance, np.linalg.norm(located - located[best], axis=1))
    return rows[chosen]

"""Placing runs where a surrogate may put outputs on the wrong side of a region's boundary."""

import numpy as np
from scipy.spatial import KDTree

from snpcvx._arrays import Indices
from snpcvx.density import Region
from snpcvx.surrogates.nearest import nearest_rows
from snpcvx.surrogates.points import InputPoints
from snpcvx.surrogates.surrogate import Surrogate

_SHORTLIST, _SHORTEST_LIST = 40, 2000
"""The candidates kept for each run to place, and the fewest kept. More spread a batch better, and take longer."""
_NEAREST = 10
"""For each run to place, this many points count as near the boundary, however sure the surrogate is."""
_TEMPERING = 0.7
"""The power of the inputs' density in a point's appeal. Below 1, a less likely branch is not starved of runs."""
_LEAST_ERROR = 1e-3
"""The share of the median error below which a point's own error no longer lowers its appeal."""


def next_batch(
    surrogate: Surrogate, pool: InputPoints, done: InputPoints, region: Region, size: int
) -> Indices:
    """Return the rows of `pool` to run next: likely inputs near the boundary, far from each other and from `done`."""
    assert pool.normals is not None
    margin, moved = surrogate.forecast(pool).margins(region)
    error = np.abs(moved - margin).max(axis=0)
    located = surrogate.locate(pool)
    distance = nearest_rows(KDTree(surrogate.locate(done)), located, 1)[0][:, 0]
    # Where the surrogate is sure of itself everywhere, the nearest points to the boundary still get checked.
    band = error + np.partition(np.abs(margin), _NEAREST * size)[_NEAREST * size] + 1e-300
    with np.errstate(over="ignore"):
        appeal = -np.log1p(np.square(np.minimum(np.abs(margin) / band, 1e100))) * 2
    unlikeliness = _TEMPERING / 2 * np.square(pool.normals).sum(axis=1)
    appeal += np.log(error + _LEAST_ERROR * np.median(error) + 1e-300) / 2 - unlikeliness
    rows = np.argsort(-(appeal + 2 * np.log(distance + 1e-300)))[: max(_SHORTLIST * size, _SHORTEST_LIST)]
    located, appeal, distance = located[rows], appeal[rows], distance[rows]
    chosen = []
    for _ in range(size):
        chosen.append(best := int(np.argmax(appeal + 2 * np.log(distance + 1e-300))))
        appeal[best] = -np.inf
        distance = np.minimum(distance, np.linalg.norm(located - located[best], axis=1))
    return rows[np.array(chosen, dtype=np.intp)]

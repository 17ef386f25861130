"""A user's rows that lie on the same piles: what is left of them to fit, and how the fits are joined."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from snpcvx._arrays import Indices, Mask, Matrix, Vector
from snpcvx.density.component import LOG_2PI, Component, triangulate
from snpcvx.density.mixture import Mixture
from snpcvx.density.samples import Samples, effective_size
from snpcvx.estimation.confining import Walls, confined
from snpcvx.estimation.embedding import PILE_WIDTH, Embedding
from snpcvx.estimation.folds import GRID_BLUR, MAX_ROWS, grid_step, thinned

_ROWS_A_DIMENSION = 4
"""A group with fewer distinct rows than this for each of d + 1 has too few to cross-validate."""
_POOLED_SAMPLES = 1.0
"""Its covariance is then drawn towards the columns' overall variances as if by this many samples."""


@dataclass(frozen=True, eq=False)
class Group:
    """Rows on the same piles, and their share of the weight.

    `samples` holds the free columns. `sketch` is their density if they are too few to search for one, and `size`
    their effective number once copies are merged.
    """

    share: float
    size: float
    samples: Samples
    embedding: Embedding
    sketch: Mixture | None

    @property
    def log_height(self) -> float:
        """What the group's share and its narrow columns add to the log-density of its rows."""
        narrow = np.delete(self.embedding.widths, self.embedding.free)
        return float(np.log(self.share) - (np.log(narrow) + LOG_2PI / 2).sum())


def split_into_groups(samples: Samples, piled: Mask, labels: Indices) -> Iterator[Group]:
    """Yield the groups that `find_piles` has labelled."""
    widths = PILE_WIDTH * _middles(samples.points)
    pooled = np.array(
        [_deviation(x, samples.weights, ~on) for x, on in zip(samples.points.T, piled.T, strict=True)]
    )
    for label in range(labels.max() + 1):
        rows = np.flatnonzero(labels == label)
        points, share = samples.points[rows], float(samples.weights[rows].sum())
        weights, free = samples.weights[rows] / share, np.flatnonzero(~piled[rows[0]])
        embedding = Embedding.of(points, weights, free, widths)
        sketch, size = None, 0.0
        if free.size:
            distinct, copy_of = np.unique(points[:, free], axis=0, return_inverse=True)
            merged = np.bincount(copy_of.ravel(), weights).astype(float)
            size = effective_size(merged)
            if len(distinct) < _ROWS_A_DIMENSION * (len(free) + 1):
                sketch = _sketch(distinct, merged, pooled[free], widths[free])
            else:
                embedding = embedding.reduced(points, weights)
        total = samples.total_weight * share
        own = Samples(points[:, embedding.free], weights, None, samples.rows[rows], samples.given_rows, total)
        yield Group(share, size, own, embedding, sketch)


def joined(samples: Samples, piled: Mask, groups: list[Group], fits: list[Mixture | None]) -> Mixture:
    """Put the groups' densities together. A pile at the end of a column is a limit, and confines them all."""
    lifted = [group.embedding.lifted(fit) for group, fit in zip(groups, fits, strict=True)]
    mixture = Mixture.joined([group.share for group in groups], lifted)
    if not (smooth := [group for group in groups if group.size]):
        return mixture
    points, columns = samples.points, np.arange(piled.shape[1])
    counts = samples.weights * sum(group.size for group in smooth) / sum(group.share for group in smooth)
    low, high = (
        np.where(piled[ends, columns], points[ends, columns], np.nan)
        for ends in (points.argmin(0), points.argmax(0))
    )
    blur = GRID_BLUR * np.array([grid_step(column) for column in points.T])
    walls = Walls.around(points, counts, blur).at_limits(low, high, _middles(points))
    if len(points) > MAX_ROWS:
        kept, times = thinned(samples.weights, MAX_ROWS, np.random.default_rng(0))
        points, counts = points[kept], times * min(counts.sum() / MAX_ROWS, 1)
    return confined(mixture, points, counts, walls, groups[0].embedding.widths)


def _middles(points: Matrix) -> Vector:
    """Return the interquartile range of each column's distinct values, or what a pile needs to outlast rounding."""
    first, third = np.transpose([np.quantile(np.unique(column), [0.25, 0.75]) for column in points.T])
    return np.asarray(
        np.maximum(third - first, 4 * np.spacing(np.maximum(abs(first), abs(third))) / PILE_WIDTH)
    )


def _deviation(column: Vector, weights: Vector, off_piles: Mask) -> float:
    """Return the deviation of the values off the piles, or of all if there are not two of those."""
    if len(np.unique(column[off_piles])) > 1:
        column, weights = column[off_piles], weights[off_piles]
    return float(np.sqrt(np.cov(column, aweights=weights, bias=True)))


def _sketch(points: Matrix, weights: Vector, pooled: Vector, widths: Vector) -> Mixture:
    size, mean = effective_size(weights), weights @ points
    rows = np.vstack(
        [(points - mean) * np.sqrt(size * weights[:, None]), np.diag(pooled) * np.sqrt(_POOLED_SAMPLES)]
    )
    gaussian = Mixture.of(
        [1.0], [Component.gaussian(mean, triangulate(rows.T)[0] / np.sqrt(size + _POOLED_SAMPLES))]
    )
    if len(points) < _ROWS_A_DIMENSION:  # So few rows show no edge.
        return gaussian
    return confined(gaussian, points, size * weights, Walls.around(points, size * weights, widths), widths)

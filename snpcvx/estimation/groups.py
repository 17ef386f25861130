"""The rows that lie on the same piles: which of their columns are left to fit, and how that fit is put back."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from snpcvx._arrays import Indices, Mask, Matrix, Vector, gram_factor
from snpcvx.density.component import LOG_2PI, Component, triangulate
from snpcvx.density.mixture import Mixture
from snpcvx.density.samples import Samples, effective_size
from snpcvx.estimation.confining import Walls, confined
from snpcvx.estimation.folds import GRID_BLUR, MAX_ROWS, grid_step, thinned
from snpcvx.hermite.indices import count, multi_indices, positions

_PILE_WIDTH = 1e-4
"""The deviation of a pile, in interquartile ranges of its column's distinct values. No question about the column
is likely to be that fine, and integrals and factorisations keep most of their digits."""
_DETERMINED = 1e-6
"""A column that others leave less than this share of its spread is too thin for `sample_frame` to whiten."""
_ROWS_A_DIMENSION = 4
"""A group with fewer distinct rows than this for each of d + 1 has too few to cross-validate."""
_POOLED_SAMPLES = 1.0
"""Its covariance is then drawn towards the columns' overall variances as if by this many samples."""


@dataclass(frozen=True, eq=False)
class Group:
    """Rows for which ``x = origin + slopes @ (x[free] - origin[free])``, give or take `widths` in the other columns.

    `samples` holds the free columns. `sketch` is their density if they are too few to search for one, and `size`
    their effective number once copies are merged.
    """

    share: float
    size: float
    samples: Samples
    free: Indices
    origin: Vector
    slopes: Matrix
    widths: Vector
    sketch: Mixture | None

    @property
    def log_height(self) -> float:
        """What the group's share and its narrow columns add to the log-density of its rows."""
        return float(np.log(self.share) - (np.log(np.delete(self.widths, self.free)) + LOG_2PI / 2).sum())

    def lifted(self, mixture: Mixture | None) -> Mixture:
        """Turn a density of the free columns, or None if there are none, into one of all the columns."""
        narrow = np.delete(np.diag(self.widths), self.free, axis=1)
        if mixture is None:
            return Mixture.of([1.0], [Component.gaussian(self.origin, narrow)])

        def lift(part: Component) -> Component:
            series = np.zeros((count(len(narrow), part.order), part.series.shape[1]))
            indices = np.pad(multi_indices(part.dim, part.order), ((0, 0), (0, narrow.shape[1])))
            series[positions(indices)] = part.series
            mean = self.origin + self.slopes @ (part.mean - self.origin[self.free])
            return Component(mean, np.hstack([self.slopes @ part.scale, narrow]), part.order, series)

        return mixture.mapped(lift)


def split_into_groups(samples: Samples, piled: Mask, labels: Indices) -> Iterator[Group]:
    """Yield the groups that `find_piles` has labelled."""
    widths = _PILE_WIDTH * _middles(samples.points)
    pooled = np.array(
        [_deviation(x, samples.weights, ~on) for x, on in zip(samples.points.T, piled.T, strict=True)]
    )
    for label in range(labels.max() + 1):
        rows = np.flatnonzero(labels == label)
        points, share = samples.points[rows], float(samples.weights[rows].sum())
        weights, free = samples.weights[rows] / share, np.flatnonzero(~piled[rows[0]])
        origin = points[0] + weights @ (points - points[0])
        slopes: Matrix = np.eye(len(widths))[:, free]
        sketch, size = None, 0.0
        if free.size:
            distinct, copy_of = np.unique(points[:, free], axis=0, return_inverse=True)
            merged = np.bincount(copy_of.ravel(), weights).astype(float)
            size = effective_size(merged)
            if len(distinct) < _ROWS_A_DIMENSION * (len(free) + 1):
                sketch = _sketch(distinct, merged, pooled[free], widths[free])
            else:
                free, slopes = _independent(points - origin, weights, free, widths)
        total = samples.total_weight * share
        own = Samples(points[:, free], weights, None, samples.rows[rows], samples.given_rows, total)
        yield Group(share, size, own, free, origin, slopes, widths, sketch)


def joined(samples: Samples, piled: Mask, groups: list[Group], fits: list[Mixture | None]) -> Mixture:
    """Put the groups' densities together. A pile at the end of a column is a limit, and confines them all."""
    lifted = [group.lifted(fit) for group, fit in zip(groups, fits, strict=True)]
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
    return confined(mixture, points, counts, walls, groups[0].widths)


def _middles(points: Matrix) -> Vector:
    """Return the interquartile range of each column's distinct values, or what a pile needs to outlast rounding."""
    first, third = np.transpose([np.quantile(np.unique(column), [0.25, 0.75]) for column in points.T])
    return np.asarray(
        np.maximum(third - first, 4 * np.spacing(np.maximum(abs(first), abs(third))) / _PILE_WIDTH)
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


def _independent(
    centred: Matrix, weights: Vector, columns: Indices, widths: Vector
) -> tuple[Indices, Matrix]:
    """Return the columns that earlier ones do not determine, and the slopes of all columns on them.

    Off its pile, a clipped column equals the one that it was clipped from.
    """
    factor = gram_factor(centred / widths * np.sqrt(weights[:, None]))
    free: list[int] = []
    for j in columns:
        known = factor[:, free]
        left = factor[:, j] - known @ np.linalg.lstsq(known, factor[:, j])[0]
        if np.linalg.norm(left) > _DETERMINED * np.linalg.norm(factor[:, j]) + _DETERMINED:
            free.append(j)
    slopes = np.linalg.lstsq(factor[:, free], factor)[0].T * widths[:, None] / widths[free]
    slopes[free] = np.eye(len(free))
    return np.array(free, dtype=np.intp), slopes

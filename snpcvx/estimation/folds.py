"""Samples as the mixture fits see them: merged, whitened and dealt into folds."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from snpcvx._arrays import Indices, Matrix, Vector
from snpcvx.density import Density
from snpcvx.density.component import inverse_scale
from snpcvx.density.mixture import Mixture
from snpcvx.density.samples import Names, Samples, effective_size, sample_frame
from snpcvx.hermite.basis import project
from snpcvx.hermite.indices import degrees

FOLDS = 5
MAX_ROWS = 100_000
"""More rows than this are thinned at random, which bounds time and memory."""
_ENOUGH_HELD_OUT = 3_000
_SPREAD_LEVELS = np.array([0.1, 0.5, 0.9])
"""The quantiles that give a column's centre and spread, which a heavy tail does not move."""
GRID_BLUR = 6**-0.5
"""The least deviation of a cluster, in steps of a grid. Narrower ones would ripple from level to level."""


def hermite_moments(z: Matrix, shares: Vector) -> list[Vector]:
    """Return the Hermite moments of degrees 3 and 4 of ``(d, n)`` whitened samples, which are 0 for a Gaussian."""
    moments = project(shares, z, 4)
    return [moments[degrees(len(z), 4) == k] for k in (3, 4)]


def gaussian_p_value(moments: list[Vector], samples: float) -> float:
    """Return the lesser p-value of the chi-squared tests on `hermite_moments`, for so many effective samples."""
    # Under a Gaussian each of these moments is standard normal, over root n.
    return float(min(special.chdtrc(len(each), each @ each * samples) for each in moments))


@dataclass(frozen=True, eq=False)
class Folds:
    """Points ``u`` with ``x = origin + scale @ u``, and the weights of each fit.

    Attributes
    ----------
    weights
        ``(fits, n)``, in units of effective samples. The last fit has all the points; each other lacks a fold.
    held_out
        The rows that each of those others lacks.
    to_columns
        Maps u to the user's columns, each divided by its spread: the geometry in which clusters are split.
    floor
        The least covariance of a cluster, in u.
    """

    points: Matrix
    weights: Matrix
    held_out: list[Indices]
    origin: Vector
    scale: Matrix
    to_columns: Matrix
    floor: Matrix

    @classmethod
    def of_distinct(cls, points: Matrix, shares: Vector, scale: Matrix, some: slice) -> "Folds":
        """Take points with no equal values as they are, and hold none out. `some` give the centres and spreads."""
        columns = points[some].T.copy()
        order, axes = np.argsort(columns), np.arange(len(columns))[:, None]
        below = np.cumsum(shares[some][order], axis=1)
        ranks = np.array([each.searchsorted(each[-1] * _SPREAD_LEVELS) for each in below])
        low, origin, high = columns[axes, order[axes, ranks]].T
        spread = np.where(high > low, high - low, np.linalg.norm(scale, axis=1))
        whitened = (inverse_scale(scale) @ (points - origin).T).T
        counts = shares[None] * effective_size(shares)
        return cls(whitened, counts, [], origin, scale, scale / spread[:, None], np.zeros(scale.shape))

    @property
    def dim(self) -> int:
        return len(self.origin)

    @property
    def size(self) -> float:
        """The effective number of samples."""
        return float(self.weights[-1].sum())

    def blur(self, to_columns: Matrix) -> Vector:
        """Return the least deviation that `floor` leaves in each column of ``to_columns @ u``."""
        return np.sqrt(np.maximum(np.diag(to_columns @ self.floor @ to_columns.T), 0))

    def hermite_moments(self) -> list[Vector]:
        shares = self.weights[-1] / self.size
        return hermite_moments((self.points - shares @ self.points).T, shares)

    def gaussian_p_value(self, samples: float) -> float:
        return gaussian_p_value(self.hermite_moments(), samples)

    def edge_p_value(self) -> float:
        """Return the chance that a Gaussian leaves as much mass beyond the samples of some column as this one does."""
        columns = (self.points - self.weights[-1] @ self.points / self.size) @ self.to_columns.T
        reach = np.abs([columns.min(axis=0), columns.max(axis=0)]) + self.blur(self.to_columns)
        beyond = self.size * special.ndtr(-reach / np.linalg.norm(self.to_columns, axis=1)).sum(axis=0)
        # The number of samples expected beyond an extreme is exponential, so for both ends it is gamma.
        return float(self.dim * special.gammaincc(2, beyond.max()))

    def in_user_frame(self, mixture: Mixture, names: Names) -> Density:
        """Turn a mixture in u into a density of x."""
        return Density(mixture.moved(self.scale, self.origin), names)


def repeat_counts(samples: Samples) -> Vector | None:
    """Return the least whole numbers in proportion to the weights, if those were given as whole numbers."""
    if samples.weights.min() == samples.weights.max():
        return np.ones(len(samples.weights))
    given = samples.weights * samples.total_weight
    if given.max() > 1e12 or given.min() < 0.5 or np.abs(given - np.rint(given)).max() > 1e-6:
        return None
    return np.rint(given) / np.gcd.reduce(np.rint(given).astype(np.int64))


def grid_step(column: Vector) -> float:
    """Return the spacing of a column that was rounded to a grid, or 0.

    Half of the gaps must agree, to 1 %, so that stray values or a pile off the grid leave the smoothing in place.
    `ties.lattice_step` is the strict test, that no value lies between the steps.
    """
    gaps = np.diff(np.unique(column))
    step = float(np.median(gaps)) if gaps.size else 0.0
    return step if step and np.mean(np.abs(gaps - step) < 0.01 * step) >= 0.5 else 0.0


def thinned(weights: Vector, rows: int, generator: np.random.Generator) -> tuple[Indices, Vector]:
    """Resample systematically; return the rows drawn and how often."""
    order = generator.permutation(len(weights))
    marks = (np.arange(rows) + generator.random()) / rows
    drawn = order[np.minimum(np.searchsorted(np.cumsum(weights[order]), marks), len(order) - 1)]
    kept, times = np.unique(drawn, return_counts=True)
    return kept, times.astype(float)


def deal(n: int, generator: np.random.Generator) -> list[Indices]:
    """Deal `n` rows into five folds at random."""
    return np.array_split(generator.permutation(n), min(FOLDS, n))


def prepare(samples: Samples, generator: np.random.Generator, *, validate: bool = True) -> Folds:
    _, scale = sample_frame(samples)
    points, weights, counts = samples.points, samples.weights, repeat_counts(samples)
    if len(points) > MAX_ROWS:
        kept, weights = thinned(weights, MAX_ROWS, generator)
        points, counts = points[kept], weights
    # Copies of one row in different folds would reward a spike on it, so they become one weighted row.
    points, group = np.unique(points, axis=0, return_inverse=True)
    merged = np.bincount(group.ravel(), weights if counts is None else counts)
    steps = np.array([grid_step(column) for column in points.T])
    if counts is not None and steps.all() and merged.max() > 1:
        # On a grid, equal rows are independent samples, and the floor below prevents spikes.
        times = np.ceil(merged * min(1.0, 20_000 / merged.sum())).astype(np.intp)
        points, merged = np.repeat(points, times, axis=0), np.repeat(merged / times, times)
    shares = merged / merged.sum()
    size = effective_size(shares)

    dealt = deal(len(points), generator)
    held_out = dealt[: -(-_ENOUGH_HELD_OUT * FOLDS // len(points))] if validate else []
    fits = np.tile(shares * size, (len(held_out) + 1, 1))
    for fit, rows in zip(fits, held_out, strict=False):
        fit[rows] = 0

    low, origin, high = np.quantile(points, _SPREAD_LEVELS, axis=0, weights=shares, method="inverted_cdf")
    spread = np.where(high > low, high - low, np.ptp(samples.points, axis=0))
    inverse = inverse_scale(scale)
    grid = inverse * steps * GRID_BLUR
    return Folds(
        (points - origin) @ inverse.T,
        fits,
        held_out,
        origin,
        scale,
        scale / spread[:, None],
        grid @ grid.T,
    )

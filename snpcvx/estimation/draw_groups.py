"""Cheap draws sorted into piles and peaks, each of which is fitted by itself in its own frame."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from snpcvx._arrays import Indices, Matrix, Vector, gram_factor
from snpcvx._errors import InputError
from snpcvx.density.component import Component, inverse_scale, triangulate
from snpcvx.density.mixture import Mixture
from snpcvx.density.samples import as_samples, effective_size, sample_frame
from snpcvx.estimation.draw_piles import group_by_piles
from snpcvx.estimation.embedding import Embedding
from snpcvx.estimation.folds import Folds, prepare
from snpcvx.estimation.peaks import peaks
from snpcvx.hermite.indices import count

_MOST_COEFFICIENTS = 40
"""In each component. With many components, longer series cost more in every later question than they gain."""
_KOLMOGOROV = 1.6
"""Over root n, the gap between distribution functions that 1 % of random samples exceed. Sobol draws stay inside."""
DRAWS_A_CLUSTER = 8
"""For each of d + 1. A group with few effective draws gets fewer clusters, which would otherwise fit its noise."""
PENALTY = 0.5
"""On a series' degrees, in draws. It only steadies the smallest clusters: a fifth of it changes no score."""
_SURVEYED = 512
"""About so many draws show a column's centre and spread, and whether it is rounded to a grid."""
_FLAT = 1e-6
"""The least deviation of a group that has no density of its own, as a share of that of all the draws."""

Frame = tuple[Vector, Matrix]


@dataclass(frozen=True, eq=False)
class DrawGroup:
    """Draws of one pile or peak: their share of the mass, and weights that sum to 1.

    `points`, and `own_frame` which is their mean and scale, have only the columns that `embedding` leaves free.
    `rows` are their places among the draws that have any weight.
    """

    mass: float
    rows: Indices
    points: Matrix
    weights: Vector
    own_frame: Frame
    embedding: Embedding | None = None

    @property
    def frame(self) -> Frame:
        """The mean and scale in all the columns."""
        return self.own_frame if self.embedding is None else self.lifted(self.gaussian).moments

    @property
    def gaussian(self) -> Mixture:
        return Mixture.of([1.0], [Component.gaussian(*self.own_frame)])

    def lifted(self, mixture: Mixture) -> Mixture:
        """Turn a fit to `points` into a density of all the columns."""
        return mixture if self.embedding is None else self.embedding.lifted(mixture)

    @cached_property
    def whitened(self) -> Matrix:
        """The points in their own frame, as ``(d, n)`` columns."""
        mean, scale = self.own_frame
        return inverse_scale(scale) @ (self.points - mean).T

    @cached_property
    def folds(self) -> Folds:
        """The draws as a mixture's fit sees them, with none held out."""
        some = slice(None, None, len(self.points) // _SURVEYED | 1)
        ranked = np.sort(self.points[some].T.copy())
        if (ranked[:, 1:] == ranked[:, :-1]).any():
            return prepare(as_samples(self.points, self.weights), np.random.default_rng(0), validate=False)
        return Folds.of_distinct(self.points, self.weights, self.own_frame[1], some)

    @cached_property
    def affordable(self) -> int:
        """The most clusters that the draws can bear."""
        return int(effective_size(self.weights) / (DRAWS_A_CLUSTER * (self.points.shape[1] + 1)))

    def series_order(self, wanted: int) -> int:
        """Return the order of the series, which is lowered in many dimensions. Below 3 they add nothing to a frame."""
        dim = len(self.own_frame[0] if self.embedding is None else self.embedding.origin)
        order = max(k for k in range(wanted + 1) if count(dim, k) <= _MOST_COEFFICIENTS)
        return order if order > 2 else 0

    def is_gaussian(self, within: float) -> bool:
        """Say whether the draws are too few for more, or look Gaussian and have Hermite moments below `within`."""
        if not self.affordable:
            return True
        z = self.whitened
        # The axes' own skewness is among those moments, and settles most cases at a fraction of the cost.
        if np.abs((z * z * z) @ self.weights).max() >= within * np.sqrt(6):
            return False
        return np.abs(np.concatenate(self.folds.hermite_moments())).max() < within and self._looks_gaussian()

    def _looks_gaussian(self) -> bool:
        """Compare distribution functions along the whitened axes and the radius: low moments can hide sharp modes."""
        z = self.whitened
        levels = np.vstack([special.ndtr(z), special.chdtr(len(z), np.square(z).sum(axis=0))])
        order = np.argsort(levels, axis=1)
        below = np.cumsum(self.weights[order], axis=1) - self.weights[order] / 2
        gap = np.abs(below - np.take_along_axis(levels, order, axis=1)).max()
        return bool(gap < _KOLMOGOROV / np.sqrt(effective_size(self.weights)))


class Draws:
    """Weighted draws. `scale` returns that of a cloud that holds them, which gives a width to a group that has none."""

    def __init__(self, points: Matrix, weights: Vector, scale: Callable[[], Matrix]) -> None:
        self._weights, self._scale = weights, scale
        if not weights.all():
            points, self._weights = points[weights > 0], weights[weights > 0]
        self._points, self._widths, on_piles = group_by_piles(points, self._weights / weights.sum())
        self.piles = [self._group(rows) for rows in on_piles]

    def peaks_of(self, pile: DrawGroup) -> list[DrawGroup]:
        found = peaks(pile.whitened.T, pile.weights)
        return [pile] if len(found) == 1 else [self._group(pile.rows[peak]) for peak in found]

    def _group(self, rows: Indices) -> DrawGroup:
        points, weights, widths = self._points.take(rows, axis=0), self._weights[rows], self._widths[rows[0]]
        mass = float(weights.sum())
        weights = weights / mass
        if not widths.any():
            with suppress(InputError):
                return DrawGroup(mass, rows, points, weights, sample_frame(as_samples(points, weights)))
        mean = points[0] + weights @ (points - points[0])
        if widths.all():
            return DrawGroup(mass, rows[:1], mean[None], np.ones(1), (mean, np.diag(widths)))
        scale = self._scale()
        if len(points) > len(widths):
            narrow = np.where(widths > 0, widths, _FLAT * np.linalg.norm(scale, axis=1))
            embedding = Embedding.of(points, weights, np.flatnonzero(widths == 0), narrow).reduced(
                points, weights
            )
            own = points[:, embedding.free]
            with suppress(InputError):
                return DrawGroup(mass, rows, own, weights, sample_frame(as_samples(own, weights)), embedding)
        centred = (points - mean) * np.sqrt(weights[:, None])
        root = gram_factor(np.vstack([centred, np.diag(widths), _FLAT * scale.T]))
        return DrawGroup(mass, rows[:1], mean[None], np.ones(1), (mean, triangulate(root.T)[0]))

"""Rows on a pile, whether samples or cheap draws: which columns are left to fit, and how that fit is put back."""

from dataclasses import dataclass, replace

import numpy as np

from snpcvx._arrays import Indices, Matrix, Vector, gram_factor
from snpcvx.density.component import Component
from snpcvx.density.mixture import Mixture
from snpcvx.hermite.indices import count, multi_indices, positions

PILE_WIDTH = 1e-4
"""The deviation of a pile, as a share of its column's spread. No question about the column is likely to be that
fine, and integrals and factorisations keep most of their digits."""
_DETERMINED = 1e-6
"""A column that others leave less than this share of its spread is too thin for `sample_frame` to whiten."""


@dataclass(frozen=True, eq=False)
class Embedding:
    """The map ``x = origin + slopes @ (x[free] - origin[free])``, give or take `widths` in the other columns."""

    free: Indices
    origin: Vector
    slopes: Matrix
    widths: Vector

    @classmethod
    def of(cls, points: Matrix, weights: Vector, free: Indices, widths: Vector) -> "Embedding":
        """Hold all but the `free` columns at their mean. The weights sum to 1."""
        return cls(free, points[0] + weights @ (points - points[0]), np.eye(len(widths))[:, free], widths)

    def reduced(self, points: Matrix, weights: Vector) -> "Embedding":
        """Keep free only the columns that earlier ones do not determine.

        Off its pile, a clipped column equals the one that it was clipped from.
        """
        widths = self.widths
        factor = gram_factor((points - self.origin) / widths * np.sqrt(weights[:, None]))
        free: list[int] = []
        for j in self.free:
            known = factor[:, free]
            left = factor[:, j] - known @ np.linalg.lstsq(known, factor[:, j])[0]
            if np.linalg.norm(left) > _DETERMINED * np.linalg.norm(factor[:, j]) + _DETERMINED:
                free.append(j)
        slopes = np.linalg.lstsq(factor[:, free], factor)[0].T * widths[:, None] / widths[free]
        slopes[free] = np.eye(len(free))
        return replace(self, free=np.array(free, dtype=np.intp), slopes=slopes)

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

"""The part of the plane that a plot shows: every sample, the bulk of the density, a region and whole contours."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from snpcvx._arrays import Matrix, as_fraction
from snpcvx._errors import InputError
from snpcvx.density import Ball, Box, Density, Ellipsoid, Region
from snpcvx.density.regions import Complement
from snpcvx.plots.landmarks import bulk, contour_levels
from snpcvx.plots.spans import Span

GRID = 300
"""The points along each axis from which contours are traced: about one for every two pixels."""
_TAIL = 0.001
"""The mass that may lie past each end of an axis: a tenth of that outside the 99 % contour, which then just fits."""
_FARTHEST = 12
"""A region's corner more deviations away than this would squeeze the density into one step of the grid."""
_MOST_WIDENINGS = 30
"""Each adds a margin of 4 %, so these triple an axis. A contour that goes on from there is left cut."""


@dataclass(frozen=True)
class Contours:
    """A 2-D density, and the mass inside the contour at each value of its pdf."""

    density: Density
    masses: dict[float, float]

    @classmethod
    def of(cls, density: Density, masses: Sequence[float]) -> Contours:
        masses = sorted({as_fraction(mass, "Each mass") for mass in masses}, reverse=True)
        if not masses:
            raise InputError("masses is empty. Give the probability inside at least one contour.")
        return cls(density, dict(zip(contour_levels(density, masses).tolist(), masses, strict=True)))

    @property
    def outside(self) -> float:
        """The mass beyond the outermost contour."""
        return 1 - max(self.masses.values())

    def crossed(self, x: Span, y: Span) -> list[tuple[int, int]]:
        """Return the edges of a view that cut the outermost contour, each as its axis and its side."""
        edges = [(axis, side) for axis in (0, 1) for side in (0, 1)]
        lines = np.tile(np.column_stack([x.grid(GRID), y.grid(GRID)]), (len(edges), 1, 1))
        for line, (axis, side) in zip(lines, edges, strict=True):
            line[:, axis] = (x, y)[axis].limits[side]
        peaks = self.density.pdf(lines.reshape(-1, 2)).reshape(len(edges), GRID).max(axis=1)
        return [edge for edge, peak in zip(edges, peaks, strict=True) if peak >= min(self.masses)]


def spans_for(
    density: Density,
    points: Matrix,
    region: Region | None = None,
    planes: Mapping[tuple[int, int], Contours] | None = None,
) -> list[Span]:
    """Return an axis for each dimension. `planes` holds the contours to be drawn on pairs of them."""
    planes = planes or {}
    tail = min([_TAIL, *(each.outside / 10 for each in planes.values())])
    reach = _FARTHEST * np.sqrt(np.diag(density.cov))
    marks = list(np.transpose([bulk(density.marginal([k]), tail) for k in range(density.dim)]))
    marks.extend(np.where(np.isfinite(end), end, density.mean) for end in extent(region, density.dim).T)
    wanted = np.clip(marks, density.mean - reach, density.mean + reach).T.tolist()
    for _ in range(_MOST_WIDENINGS):
        spans = [Span.around(np.array(each), points[:, k]) for k, each in enumerate(wanted)]
        cut = {
            (pair[axis], side)
            for pair, contours in planes.items()
            for axis, side in contours.crossed(spans[pair[0]], spans[pair[1]])
        }
        if not cut:
            break
        for k, side in cut:
            wanted[k].append(spans[k].limits[side])
    return spans


def extent(region: Region | None, dim: int) -> Matrix:
    """Return (d, 2) limits of a region's boundary, infinite where they are not known."""
    if isinstance(region, Complement):
        return extent(region.region, dim)
    if isinstance(region, Box):
        return np.column_stack([region.lower, region.upper])
    if isinstance(region, Ball | Ellipsoid):
        reach = region.radius if isinstance(region, Ball) else np.sqrt(np.diag(region.shape))
        return np.column_stack([region.center - reach, region.center + reach])
    return np.tile([-np.inf, np.inf], (dim, 1))

"""A region as one component sees it: whitened, rotated, and cut down to the coordinates that it constrains.

A domain lives in coordinates ``v = u - anchor``, where u is standard normal under the component's Gaussian.
The anchor lies on or in the region, so that a thin region's width keeps its digits.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product
from math import comb

import numpy as np
from scipy import linalg

from snpcvx._arrays import Indices, Matrix, Vector, row_blocks
from snpcvx.density.component import Component, has_full_row_rank, triangulate
from snpcvx.density.regions import Box, Region, Round, Slabs, slabs_of, unit_ball_map


def _vertices(normals: Matrix, bounds: Matrix, outer: Matrix) -> Matrix:
    """Slice ``normals @ v <= bounds`` at each outer point; return the next coordinate of its vertices."""
    level, n = outer.shape
    inner = normals[:, level:]
    meeting = np.array(list(combinations(np.flatnonzero(inner.any(axis=1)), inner.shape[1])))
    meeting = meeting[np.abs(np.linalg.det(inner[meeting])) > 1e-18]
    room = bounds - normals[:, :level] @ outer
    result = np.empty((len(meeting), n))
    for block in row_blocks(len(meeting), len(bounds) * n):
        vertices = np.linalg.solve(inner[meeting[block]], room[meeting[block]])
        # A vertex admitted wrongly only adds a panel, while one missed would cut off mass.
        feasible = (inner @ vertices <= room + 1e-9 * (1 + np.abs(room))).all(axis=1)
        result[block] = np.where(feasible, vertices[:, 0], np.nan)
    return result.T


@dataclass(frozen=True, eq=False)
class FlatDomain:
    """The set ``lower <= matrix @ v <= upper``, with rows of length 1, within ``|u_j| <= reach``."""

    rotation: Matrix
    anchor: Vector
    reach: float
    matrix: Matrix
    lower: Vector
    upper: Vector

    curved = False

    @property
    def aligned(self) -> bool:
        """Whether the domain is a box in u, so that its integral factorises."""
        return len(self.matrix) == len(self.anchor) and not (np.abs(np.tril(self.matrix, -1)) > 1e-15).any()

    @property
    def suits_quadrature(self) -> bool:
        faces, k = len(self._faces[1]), len(self.anchor)
        return k == 1 or (k <= 3 and comb(faces, k) * faces <= 5e7)

    def limits(self, outer: Matrix) -> tuple[Vector, Vector]:
        """Return the interval of the next coordinate that the faces ending there allow, given `outer`."""
        level, n = outer.shape
        low, high = np.full(n, -np.inf), np.full(n, np.inf)
        for row, lower, upper in zip(self.matrix, self.lower, self.upper, strict=True):
            if row[level] and not row[level + 1 :].any():
                shift = row[:level] @ outer
                first, second = (lower - shift) / row[level], (upper - shift) / row[level]
                low = np.maximum(low, np.minimum(first, second))
                high = np.minimum(high, np.maximum(first, second))
        return low, np.maximum(low, high)

    @cached_property
    def _faces(self) -> tuple[Matrix, Vector]:
        """The faces ``normals @ v <= bounds`` that cut the cube ``|u_j| <= reach``, and the cube's own."""
        normals, bounds = np.vstack([self.matrix, -self.matrix]), np.concatenate([self.upper, -self.lower])
        cuts = bounds + normals @ self.anchor < self.reach * np.abs(normals).sum(axis=1)
        cube = np.vstack([np.eye(len(self.anchor)), -np.eye(len(self.anchor))])
        return np.vstack([normals[cuts], cube]), np.concatenate(
            [bounds[cuts], self.reach - cube @ self.anchor]
        )

    def breaks(self, outer: Matrix) -> Matrix:
        """Return, for each outer point, the next coordinate of the slice's vertices, padded with NaN."""
        normals, bounds = self._faces
        return _vertices(normals, bounds[:, None], outer)


@dataclass(frozen=True, eq=False)
class BoxBatch:
    """The sets ``lower <= triangle @ u <= upper``, one a column of the limits, within ``|u_j| <= reach``."""

    triangle: Matrix
    lower: Matrix
    upper: Matrix
    reach: float

    curved = False

    def take(self, columns: Indices) -> "BoxBatch":
        return BoxBatch(self.triangle, self.lower[:, columns], self.upper[:, columns], self.reach)

    def limits(self, outer: Matrix) -> tuple[Vector, Vector]:
        level = len(outer)
        shift, slope = self.triangle[level, :level] @ outer, self.triangle[level, level]
        return (self.lower[level] - shift) / slope, (self.upper[level] - shift) / slope

    def breaks(self, outer: Matrix) -> Matrix:
        cube = np.eye(len(self.triangle))
        normals = np.vstack([self.triangle, -self.triangle, cube, -cube])
        bounds = np.vstack([self.upper, -self.lower, np.full((2 * len(cube), outer.shape[1]), self.reach)])
        far = 2 * self.reach * np.abs(normals).sum(axis=1, keepdims=True)
        cuts = (bounds < far).any(axis=1)
        return _vertices(normals[cuts], np.minimum(bounds, far)[cuts], outer)


@dataclass(frozen=True, eq=False)
class RoundDomain:
    """The set ``|v / radii| <= 1``."""

    rotation: Matrix
    anchor: Vector
    reach: float
    radii: Vector

    curved = True
    aligned = False

    @property
    def suits_quadrature(self) -> bool:
        return len(self.anchor) <= 3

    def distances(self) -> tuple[float, float]:
        """Return lower bounds on the distances from u = 0 to the domain and to its outside."""
        size = float(np.linalg.norm(self.anchor / self.radii))
        if size <= 1:
            return 0.0, (1 - size) * self.radii.min()
        return (size - 1) * size / float(np.linalg.norm(self.anchor / self.radii**2)), 0.0

    def _room(self, outer: Matrix) -> Vector:
        return 1 - np.square(outer / self.radii[: len(outer), None]).sum(axis=0)

    def limits(self, outer: Matrix) -> tuple[Vector, Vector]:
        """Return the interval of the next coordinate, given the `outer` ones."""
        half = self.radii[len(outer)] * np.sqrt(np.maximum(self._room(outer), 0))
        return -half, half

    def breaks(self, outer: Matrix) -> Matrix:
        """Return the ends of the next coordinate's range, and where the boundary enters or leaves the reach."""
        level = len(outer)
        options = [
            {0.0} | {min(((edge - anchor) / radius) ** 2, 1.0) % 1 for edge in (-self.reach, self.reach)}
            for anchor, radius in zip(self.anchor[level + 1 :], self.radii[level + 1 :], strict=True)
        ]
        used = np.array([sum(choice) for choice in product(*options)])
        room = self._room(outer)[:, None] - used
        half = self.radii[level] * np.sqrt(np.where(room > 0, room, np.nan))
        return np.clip(np.hstack([-half, half]), *(np.array([-self.reach, self.reach]) - self.anchor[level]))


Domain = FlatDomain | RoundDomain


def _flat_domain(component: Component, region: Slabs, reach: float) -> FlatDomain | bool:
    matrix, lower, upper = slabs_of(region)
    if (lower == upper).any():
        return False
    whitened = matrix @ component.scale
    length = np.hypot.reduce(whitened, axis=1, initial=0.0)
    centre = matrix @ component.mean
    with np.errstate(over="ignore"):
        below, above, width = (lower - centre) / length, (upper - centre) / length, (upper - lower) / length
    if (below > reach).any() or (above < -reach).any():
        return False
    # Thin slabs come first, where no outer coordinate shifts their limits.
    rows = np.flatnonzero((below > -reach) | (above < reach))
    rows = rows[np.argsort(np.minimum(width[rows], 1.0), kind="stable")]
    if not rows.size:
        return True
    normals = whitened[rows] / length[rows, None]
    below, above = below[rows], above[rows]
    below, above = np.where(below > -reach, below, -np.inf), np.where(above < reach, above, np.inf)
    if has_full_row_rank(normals):
        triangle, rotation = triangulate(normals)
        start = np.zeros(len(rows))
        if isinstance(region, Box):
            thin = (width[rows] < 1e-3) & np.isfinite(below)
            start = np.where(thin, below, 0.0)
            below, above = below - start, np.where(thin, width[rows], above)
        return FlatDomain(rotation, np.linalg.solve(triangle, start), reach, triangle, below, above)
    rotation, upper_triangle, _ = linalg.qr(normals.T, pivoting=True)
    rank = int((np.abs(np.diag(upper_triangle)) > 1e-13).sum())
    reduced = normals @ rotation[:, :rank]
    return FlatDomain(
        rotation, np.zeros(rank), reach, np.where(np.abs(reduced) > 1e-15, reduced, 0), below, above
    )


def _round_domain(component: Component, region: Round, reach: float) -> RoundDomain | bool:
    _, stretch, axes = np.linalg.svd(unit_ball_map(region) @ component.scale)
    # The shortest axis goes last, where the integral is in closed form: the outer limits then move slowly.
    rotation = axes[::-1].T
    anchor = rotation.T @ component.whiten(region.center[None])[:, 0]
    domain = RoundDomain(rotation, anchor, reach, 1 / stretch[::-1])
    to_domain, to_outside = domain.distances()
    return bool(to_outside > reach) if max(to_domain, to_outside) > reach else domain


def domain_of(component: Component, region: Region, reach: float) -> Domain | bool:
    """Return the domain, or whether the region holds everything within `reach` deviations or nothing."""
    if isinstance(region, Round):
        return _round_domain(component, region, reach)
    assert isinstance(region, Slabs)
    return _flat_domain(component, region, reach)


def panels(breaks: Matrix) -> tuple[Indices, Vector, Vector]:
    """Turn rows of break points, padded with NaN, into intervals: the row, start and end of each."""
    ordered = np.sort(breaks, axis=1)
    row, column = np.nonzero(np.diff(ordered, axis=1) > 0)
    return row, ordered[row, column], ordered[row, column + 1]

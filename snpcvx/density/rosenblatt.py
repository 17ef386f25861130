"""Rosenblatt's map: the smooth, triangular change of variables from standard normals to a density."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from snpcvx._arrays import Array, Indices, Matrix, Vector, row_blocks
from snpcvx.density.component import LOG_2PI, Component
from snpcvx.density.distribution import Density
from snpcvx.density.quantiles import _invert
from snpcvx.hermite.basis import table
from snpcvx.hermite.indices import split
from snpcvx.hermite.integrals import REACH, interval_mass, line_density

# Multiplying the squares out makes each Newton step linear in the order, but loses digits like 3 ** order.
_HIGHEST_EXPANDED = 10
# The normal tail beyond this underflows.
_FARTHEST = 37.0


@lru_cache(maxsize=16)
def _squaring(order: int) -> tuple[Matrix, Matrix]:
    """Return matrices from a series to its values at nodes, and from its squares there to their series."""
    nodes, weights = special.roots_hermitenorm(2 * order + 1)
    return table(nodes, order).T, table(nodes, 2 * order) * (weights / weights.sum())


@dataclass(frozen=True)
class _Line:
    """One component's law for the next coordinate, mirrored in the rows that ask for an upper tail."""

    mean: Vector
    scale: float
    order: int
    series: Array

    @classmethod
    def of(cls, grid: Array, mean: Vector, scale: float, sign: Vector) -> "_Line":
        order = len(grid) - 1
        series = grid.reshape(order + 1, -1, grid.shape[-1])
        if order <= _HIGHEST_EXPANDED:
            to_values, to_series = _squaring(order)
            values = np.tensordot(to_values, series, axes=1)
            series = (to_series @ np.einsum("kmn,kmn->kn", values, values))[:, None]
        mirrored = np.array(np.broadcast_to(series, (*series.shape[:2], len(sign))))
        mirrored[1::2] *= sign
        return cls(sign * mean, scale, order, mirrored)

    def tail(self, rows: Indices, x: Vector) -> tuple[Vector, Vector]:
        """Return the mass below `x`, and the density there."""
        z = np.clip((x - self.mean[rows]) / self.scale, -REACH, REACH)
        if self.order > _HIGHEST_EXPANDED:
            series = self.series[..., rows]
            return interval_mass(series, np.full(len(z), -np.inf), z), line_density(series, z) / self.scale
        mass, normal = special.ndtr(z), np.exp(-(z * z + LOG_2PI) / 2)
        if not self.order:
            return mass, normal / self.scale
        terms = self.series[1:, 0].take(rows, axis=1)
        values = table(z, len(terms))
        # The integral of phi h_n is -phi h_(n-1) / sqrt(n).
        roots = np.sqrt(np.arange(1.0, len(values)))[:, None]
        mass -= normal * np.einsum("kn,kn->n", terms, values[:-1] / roots)
        return np.maximum(mass, 0.0), normal * (1 + np.einsum("kn,kn->n", terms, values[1:])) / self.scale


def _quantiles(lines: list[_Line], shares: Matrix, u: Vector) -> Vector:
    """Return the points of the mixtures that have as much mass below them as the normals ``u <= 0``."""

    def tail(rows: Indices, x: Vector) -> tuple[Vector, Vector]:
        mass, density = np.zeros((2, len(x)))
        for line, share in zip(lines, shares.take(rows, axis=1), strict=True):
            below, at = line.tail(rows, x)
            mass += share * below
            density += share * at
        return mass, density

    means = np.array([line.mean for line in lines])
    scales = np.array([[line.scale] for line in lines])
    # A mixture's quantile lies among its components'. Past its turning point a series decays like a normal.
    reach = np.array([[2 * np.sqrt(line.order + 1) + 2 if line.order else 0.01] for line in lines])
    low: Any = (means + scales * (u - reach)).min(axis=0)
    high: Any = (means + scales * (reach + (reach < 1) * u)).max(axis=0)
    return _invert(tail, special.ndtr(u), (shares * (means + scales * u)).sum(axis=0), low, high)


def _map_block(weights: Vector, parts: list[Component], u: Matrix) -> Matrix:
    """Map ``(d, n)`` normals through a mixture whose frames are lower triangular."""
    dim, n = u.shape
    x = np.empty((dim, n))
    logs = np.repeat(np.log(weights)[:, None], n, axis=1)
    means = [np.repeat(part.mean[:, None], n, axis=1) for part in parts]
    series = [part.series[:, :, None] for part in parts]
    for axis in range(dim):
        sign = np.where(u[axis] > 0, -1.0, 1.0)
        grids = [split(each, dim - axis, part.order, 1) for each, part in zip(series, parts, strict=True)]
        lines = [
            _Line.of(grid, mean[axis], part.scale[axis, axis], sign)
            for grid, mean, part in zip(grids, means, parts, strict=True)
        ]
        x[axis] = sign * _quantiles(lines, special.softmax(logs, axis=0), sign * u[axis])
        for k, part in enumerate(parts if axis < dim - 1 else []):
            z = (x[axis] - means[k][axis]) / part.scale[axis, axis]
            means[k] += part.scale[:, axis, None] * z
            logs[k] -= z * z / 2 + np.log(part.scale[axis, axis])
            if part.order:
                given = np.einsum("kmrn,kn->mrn", grids[k], table(np.clip(z, -1e4, 1e4), part.order))
                mass = np.maximum(np.einsum("mrn,mrn->n", given, given), 1e-300)
                series[k] = given / np.sqrt(mass)
                logs[k] += np.log(mass)
    return x


def rosenblatt(density: Density, u: Matrix) -> Matrix:
    """Map ``(n, d)`` standard normals to draws: each coordinate is a quantile, given the earlier ones."""
    # Standardising keeps the digits of a small spread on a large offset.
    centre, spread = density.mean, np.sqrt(np.diag(density.cov))
    identity, origin = np.eye(density.dim), np.zeros(density.dim)
    kept = np.flatnonzero(density._weights)
    parts = [density._components[k].in_frame(centre, identity / spread).image(identity, origin) for k in kept]
    if len(parts) == 1 and not parts[0].order:
        return centre + spread * (parts[0].mean + u @ parts[0].scale.T)
    x = np.empty(u.shape)
    width = max(sum(part.series.size * (part.order + 1) for part in parts), 1 << 11)
    for block in row_blocks(len(u), width, 1 << 23):
        x[block] = _map_block(density._weights[kept], parts, np.clip(u[block], -_FARTHEST, _FARTHEST).T).T
    return centre + spread * x

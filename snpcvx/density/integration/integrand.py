"""Sums of squares over one domain: the last coordinate in closed form, the others by nested quadrature."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from snpcvx._arrays import Array, Indices, Matrix, Vector, row_blocks
from snpcvx.density.integration.domains import BoxBatch, Domain, FlatDomain, panels
from snpcvx.density.integration.quadrature import Function, integrate, rule
from snpcvx.hermite.algebra import integrate_out
from snpcvx.hermite.basis import basis
from snpcvx.hermite.indices import multi_indices, split
from snpcvx.hermite.integrals import REACH, interval_mass, interval_matrix


def _phi(u: Array) -> Array:
    return np.exp(-u * u / 2) / np.sqrt(2 * np.pi)


def _allowed(floor: Vector, density: Vector) -> Vector:
    """A slice far out in the Gaussian needs few digits of its own."""
    return floor / np.maximum(density, 1e-300)


def _extent(breaks: Matrix) -> tuple[Vector, Vector]:
    return np.nan_to_num(np.fmin.reduce(breaks, axis=1)), np.nan_to_num(np.fmax.reduce(breaks, axis=1))


class Lines(NamedTuple):
    """Weighted points in the outer coordinates, and at each the domain's interval of the next coordinate."""

    outer: Matrix
    weights: Vector
    low: Vector
    high: Vector


class Integrand:
    """Several sums of squares in ``v = u - anchor``, each marginalised to every level of the nested integral."""

    def __init__(self, anchor: Vector, order: int, sums: Sequence[Matrix]) -> None:
        self.anchor, self.order, self.sums = anchor, order, sums
        self.dim = len(anchor)
        self._grids: dict[int, Array] = {}

    def moved(self, anchor: Vector) -> "Integrand":
        """Return the same sums about another anchor."""
        other = Integrand(anchor, self.order, self.sums)
        other._grids = self._grids
        return other

    def _grid(self, level: int) -> Array:
        if level not in self._grids:
            parts = [integrate_out(series, self.dim, self.order, level + 1) for series in self.sums]
            squares = max(part.shape[1] for part in parts)
            stacked = np.zeros((len(parts[0]), len(parts), squares))
            for group, part in enumerate(parts):
                stacked[:, group, : part.shape[1]] = part
            self._grids[level] = np.moveaxis(split(stacked, level + 1, self.order, level), 0, -1).copy()
        return self._grids[level]

    def line(self, outer: Matrix, low: Vector, high: Vector, outside: bool) -> Matrix:
        """Integrate over the next coordinate, between its limits or beyond them, and over all later ones."""
        level, n = outer.shape
        grid, anchor = self._grid(level), self.anchor
        u = np.clip(outer + anchor[:level, None], -REACH, REACH)
        result = np.empty((len(self.sums), n))
        for block in row_blocks(n, grid[..., 0].size + grid.shape[-1], 1 << 17):
            series = np.tensordot(grid, basis(u[:, block], self.order), axes=1)
            lower, upper = low[block] + anchor[level], high[block] + anchor[level]
            if outside:
                far = np.full(len(lower), np.inf)
                result[:, block] = interval_mass(series, -far, lower) + interval_mass(series, upper, far)
            else:
                result[:, block] = interval_mass(series, lower, upper, high[block] - low[block])
        return result

    def _slices(self, domain: Domain | BoxBatch, outer: Matrix, outside: bool, floor: Vector) -> Function:
        """Return the integral over the later coordinates, as a function of the next one."""

        def inner(owner: Indices, v: Vector) -> Matrix:
            weight = _phi(v + self.anchor[len(outer)])
            slices = domain.take(owner) if isinstance(domain, BoxBatch) else domain
            allowed = _allowed(floor[owner], weight)
            return self.nested(slices, np.vstack([outer[:, owner], v]), outside, allowed) * weight

        return inner

    def nested(self, domain: Domain | BoxBatch, outer: Matrix, outside: bool, floor: Vector) -> Matrix:
        """Integrate over all remaining coordinates, for each column of `outer` and its own `floor`."""
        level, n = outer.shape
        low, high = domain.limits(outer)
        if level == self.dim - 1:
            return self.line(outer, low, high, outside)
        breaks = np.clip(domain.breaks(outer), low[:, None], high[:, None])
        inner = self._slices(domain, outer, outside, floor)
        result = integrate(inner, *panels(breaks), (len(self.sums), n), floor=floor, curved=domain.curved)
        if outside:
            result += self.line(outer, *_extent(breaks), outside=True)
        return result

    def lines(self, domain: Domain, outside: bool, floor: float) -> Iterator[Lines]:
        """Yield the lines on which `nested` settles, for each coordinate in turn."""
        outer, weights, floors = np.empty((0, 1)), np.ones(1), np.array([floor])
        for level in range(self.dim - 1):
            low, high = domain.limits(outer)
            breaks = np.clip(domain.breaks(outer), low[:, None], high[:, None])
            yield Lines(outer, weights, *_extent(breaks))
            inner, shape = self._slices(domain, outer, outside, floors), (len(self.sums), len(weights))
            owner, v, lengths = rule(inner, *panels(breaks), shape, floor=floors, curved=domain.curved)
            if not len(v):
                return
            density = _phi(v + self.anchor[level])
            outer, weights = np.vstack([outer[:, owner], v]), weights[owner] * lengths * density
            floors = _allowed(floors[owner], density)
        yield Lines(outer, weights, *domain.limits(outer))

    def factorised(self, domain: FlatDomain, outside: bool) -> Vector:
        """Apply the paper's formula, a product of one-dimensional integrals, to a box in whitened space."""
        result = np.zeros(len(self.sums))
        for block, rows in box_gram(domain, self.order, outside):
            result += [np.vdot(series[block], rows @ series) for series in self.sums]
        return np.maximum(result, 0.0)


def box_gram(domain: FlatDomain, order: int, outside: bool) -> Iterator[tuple[slice, Matrix]]:
    """Yield blocks of rows of the basis' Gram matrix over a box in whitened space, or outside it."""
    dim = len(domain.anchor)
    indices = multi_indices(dim, order)
    lower, upper, far = domain.lower + domain.anchor, domain.upper + domain.anchor, np.full(dim, np.inf)
    within = interval_matrix(lower, upper, order, domain.upper - domain.lower)
    beyond = interval_matrix(-far, lower, order, far) + interval_matrix(upper, far, order, far)
    for block in row_blocks(len(indices), len(indices)):
        held, escaped = np.ones((1, 1)), np.zeros((1, 1))
        for axis, entries in enumerate(indices.T):
            pairs = np.ix_(entries[block], entries)
            if outside:
                escaped = escaped * np.equal(*pairs) + held * beyond[axis][pairs]
            held = held * within[axis][pairs]
        yield block, escaped if outside else held

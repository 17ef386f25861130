"""The mass of a region under a mixture, and its gradient.

The innermost coordinate is integrated in closed form; the others by nested quadrature, or by randomised
quasi-Monte Carlo if there are more than two of them.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np
from scipy import special

from snpcvx._arrays import Array, Indices, Matrix, Vector, frozen, row_blocks
from snpcvx.density.cells import Cell, FlatCell, cell_of, panels
from snpcvx.density.component import Component
from snpcvx.density.quadrature import integrate
from snpcvx.density.regions import Complement, Region
from snpcvx.hermite.basis import basis
from snpcvx.hermite.frames import integrate_out, lowered, times_linear
from snpcvx.hermite.indices import multi_indices, split
from snpcvx.hermite.integrals import REACH, interval_mass, interval_matrix, normal_mass

SCRAMBLES = 8


@lru_cache(maxsize=4)
def sobol_points(dim: int, power: int) -> Array:
    """Return ``(SCRAMBLES, dim, 2**power)`` uniform points, the same at every call."""
    from scipy.stats import qmc

    sets = [qmc.Sobol(dim, rng=seed).random_base2(power).T for seed in range(SCRAMBLES)]
    return frozen(np.array(sets) + 2.0**-31)


def _phi(u: Array) -> Array:
    return np.exp(-u * u / 2) / np.sqrt(2 * np.pi)


class _Integrand:
    """Several sums of squares over one cell, each marginalised to every level of the nested integral."""

    def __init__(self, cell: Cell, order: int, sums: Sequence[Matrix]) -> None:
        self.cell, self.order, self.sums = cell, order, sums
        self.dim = len(cell.anchor)
        self._grids: dict[int, Array] = {}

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
        grid, anchor = self._grid(level), self.cell.anchor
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

    def nested(self, outer: Matrix, outside: bool, floor: float) -> Matrix:
        """Integrate over all remaining coordinates, for each column of `outer`."""
        level, n = outer.shape
        if level == self.dim - 1:
            return self.line(outer, *self.cell.limits(outer), outside)
        breaks = self.cell.breaks(outer)
        low, high = self.cell.limits(outer)
        breaks = np.clip(breaks, low[:, None], high[:, None])

        def inner(owner: Indices, v: Vector) -> Matrix:
            weight = _phi(v + self.cell.anchor[level])
            return self.nested(np.vstack([outer[:, owner], v]), outside, floor) * weight

        result = integrate(inner, *panels(breaks), (len(self.sums), n), floor=floor, curved=self.cell.curved)
        if outside:
            low, high = (np.nan_to_num(end.reduce(breaks, axis=1)) for end in (np.fmin, np.fmax))
            result += self.line(outer, low, high, outside=True)
        return result

    def sampled(self, uniform: Matrix, spread: Vector, outside: bool) -> Vector:
        """Draw each outer coordinate from a normal law of deviation `spread`, cut to its limits."""
        n = uniform.shape[1]
        outer, weight, escaped = np.empty((0, n)), np.ones(n), np.zeros(len(self.sums))
        for level in range(self.dim - 1):
            low, high = self.cell.limits(outer)
            escaped += self.line(outer, low, high, outside=True) @ weight
            anchor, sigma = self.cell.anchor[level], spread[level]
            lower, upper = (low + anchor) / sigma, (high + anchor) / sigma
            sign, mass = np.where(lower > 0, -1.0, 1.0), normal_mass(lower, upper)
            quantile = special.ndtr(sign * lower) + sign * uniform[level] * mass
            t = sign * special.ndtri(np.clip(quantile, 1e-300, 1 - 1e-16))
            weight = weight * mass * sigma * np.exp(t * t * (1 - sigma * sigma) / 2)
            outer = np.vstack([outer, np.clip(t * sigma - anchor, low, high)])
        low, high = self.cell.limits(outer)
        escaped += self.line(outer, low, high, outside=True) @ weight
        held = self.line(outer, low, high, outside=False) @ weight
        # Both estimates are relatively accurate when small, and their sum is known.
        totals = np.array([np.square(series).sum() for series in self.sums])
        return totals * (escaped if outside else held) / np.maximum(held + escaped, 1e-300)

    def factorised(self, cell: FlatCell, outside: bool) -> Vector:
        """Apply the paper's formula, a product of one-dimensional integrals, to a box in whitened space."""
        indices = multi_indices(self.dim, self.order)
        lower, upper, far = cell.lower + cell.anchor, cell.upper + cell.anchor, np.full(self.dim, np.inf)
        within = interval_matrix(lower, upper, self.order, cell.upper - cell.lower)
        beyond = interval_matrix(-far, lower, self.order, far) + interval_matrix(upper, far, self.order, far)
        result = np.zeros(len(self.sums))
        for block in row_blocks(len(indices), len(indices)):
            held, escaped = np.ones((1, 1)), np.zeros((1, 1))
            for axis, entries in enumerate(indices.T):
                pairs = np.ix_(entries[block], entries)
                if outside:
                    escaped = escaped * np.equal(*pairs) + held * beyond[axis][pairs]
                held = held * within[axis][pairs]
            result += [
                np.vdot(series[block], (escaped if outside else held) @ series) for series in self.sums
            ]
        return np.maximum(result, 0.0)

    def mass(self, outside: bool, floor: float) -> Matrix:
        """Return the ``(g, SCRAMBLES)`` estimates, or ``(g, 1)`` values where no sampling is needed."""
        if isinstance(self.cell, FlatCell) and self.dim > 1 and self.cell.aligned:
            return self.factorised(self.cell, outside)[:, None]
        if self.cell.suits_quadrature:
            return self.nested(np.empty((0, 1)), outside, floor)
        squares = sum(np.square(series).sum(axis=1) for series in self.sums)
        spread = np.sqrt(1 + 2 * squares @ multi_indices(self.dim, self.order) / np.sum(squares))
        return np.array(
            [self.sampled(points, spread, outside) for points in sobol_points(self.dim - 1, 12)]
        ).T


def _reach(order: int, dim: int, floor: float) -> float:
    """Return a radius beyond which no density of this order has more mass than `floor`."""
    return min(float(np.sqrt(special.chdtri(dim + 2 * order, floor) + 2 * order)), REACH)


def _split_complement(region: Region) -> tuple[Region, bool]:
    return (region.region, True) if isinstance(region, Complement) else (region, False)


def _cells(
    weights: Vector, components: Sequence[Component], region: Region, floor: float
) -> Iterator[tuple[float, Component, Cell | bool, float]]:
    """Yield each component that can matter, with its weight, its cell and the error that it may make."""
    for weight, component in zip(weights, components, strict=True):
        if (allowed := floor / weight) < 1:
            yield (
                weight,
                component,
                cell_of(component, region, _reach(component.order, component.dim, allowed)),
                allowed,
            )


def _probability(weights: Vector, components: Sequence[Component], region: Region, floor: float) -> Vector:
    region, outside = _split_complement(region)
    total = np.zeros(1)
    for weight, component, cell, allowed in _cells(weights, components, region, floor):
        if isinstance(cell, bool):
            total = total + weight * (cell != outside)
        else:
            series = component.along(cell.rotation, len(cell.anchor))
            total = total + weight * _Integrand(cell, component.order, [series]).mass(outside, allowed)[0]
    return total


def _floor(weights: Vector, components: Sequence[Component], region: Region) -> tuple[float, Vector]:
    """Find an absolute tolerance far below the probability, and the probability to that tolerance."""
    floor = 1e-14
    while True:
        estimates = _probability(weights, components, region, floor)
        value = float(estimates.mean())
        if value >= 1e10 * floor or floor <= 1e-300:
            return floor, estimates
        floor = max(value * 1e-12 if value else floor**3, 1e-300)


def probability(weights: Vector, components: Sequence[Component], region: Region) -> tuple[float, float]:
    """Return the mass of a region, and its standard error: 0 unless quasi-Monte Carlo was used."""
    _, estimates = _floor(weights, components, region)
    error = estimates.std(ddof=1) / np.sqrt(SCRAMBLES) if len(estimates) > 1 else 0.0
    return min(float(estimates.mean()), 1.0), float(error)


def gradient(weights: Vector, components: Sequence[Component], region: Region) -> tuple[Vector, Vector]:
    """Return the derivative of the mass with respect to a shift of the density, and its standard error.

    Along a whitened axis, ``-d(phi P^2) = phi P E`` with ``E = z P - 2 dP``, and ``4 P E`` is a difference
    of two squares, so the machinery for masses serves.
    """
    floor, estimates = _floor(weights, components, region)
    # The derivative is taken on the side with less mass, where the two squares cancel least.
    sign = -1.0 if estimates.mean() > 0.5 else 1.0
    if sign < 0:
        region = ~region
        floor, _ = _floor(weights, components, region)
    region, outside = _split_complement(region)
    total = np.zeros((region.dim, 1))
    for weight, component, cell, allowed in _cells(weights, components, region, floor / 100):
        if isinstance(cell, bool):
            continue
        k, order = len(cell.anchor), component.order
        series = component.along(cell.rotation, k)
        sums = []
        for axis, derivative in zip(np.eye(k), lowered(series, k, order), strict=True):
            score = times_linear(series, order, axis[:, None], np.zeros(1))
            padded = np.zeros_like(score)
            padded[: len(series)] = series
            score[: len(series)] -= 2 * derivative
            sums += [padded + score, padded - score]
        masses = _Integrand(cell, order + 1, sums).mass(outside, allowed)
        total = total + weight * component.inverse.T @ cell.rotation[:, :k] @ (masses[::2] - masses[1::2]) / 4
    error = total.std(axis=1, ddof=1) / np.sqrt(SCRAMBLES) if total.shape[1] > 1 else np.zeros(region.dim)
    return sign * total.mean(axis=1), error

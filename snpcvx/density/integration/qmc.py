"""Randomised quasi-Monte Carlo over a domain, with fixed scrambles.

Each outer coordinate is drawn from a normal law cut to its limits, and the last is integrated in closed form.
If a pilot finds one side of the domain rare, that side is estimated under a proposal aimed at it.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache, partial

import numpy as np
from scipy import special

from snpcvx._arrays import Array, Matrix, Vector, frozen, row_blocks
from snpcvx._sobol import sobol
from snpcvx.density.integration import proposals
from snpcvx.density.integration.domains import Domain, FlatDomain, RoundDomain
from snpcvx.density.integration.integrand import Integrand, Lines
from snpcvx.hermite.basis import evaluate
from snpcvx.hermite.indices import multi_indices
from snpcvx.hermite.integrals import normal_mass

SCRAMBLES = 8
LEAST_POWER, MOST_POWER = 7, 12
_RARE = 0.02
_STEP = 1e-4

Limits = Callable[[Matrix], tuple[Vector, Vector]]


@lru_cache(maxsize=8)
def sobol_points(dim: int, power: int) -> Array:
    """Return ``(SCRAMBLES, dim, 2**power)`` uniform points, the same at every call."""
    return frozen(np.array([sobol(dim, 2**power, seed, bits=30).T for seed in range(SCRAMBLES)]))


def _uniform(dim: int, power: int) -> Matrix:
    """Return the first ``2**power`` points of each scramble, side by side."""
    return np.hstack(list(sobol_points(dim, MOST_POWER)[:, :, : 2**power]))


def _means(values: Matrix) -> Matrix:
    return values.reshape(len(values), SCRAMBLES, -1).mean(axis=2)


def _drawn_lines(
    anchor: Vector, limits: Limits, uniform: Matrix, mean: Vector, sigma: Vector
) -> Iterator[Lines]:
    """Yield the lines through the points, for each coordinate in turn."""
    n = uniform.shape[1]
    outer, weight = np.empty((0, n)), np.ones(n)
    for level in range(len(anchor) - 1):
        low, high = limits(outer)
        yield Lines(outer, weight, low, high)
        lower, upper = (low - mean[level]) / sigma[level], (high - mean[level]) / sigma[level]
        sign, mass = np.where(lower > 0, -1.0, 1.0), normal_mass(lower, upper)
        quantile = special.ndtr(sign * lower) + sign * uniform[level] * mass
        t = sign * special.ndtri(np.clip(quantile, 1e-300, 1 - 1e-16))
        v = np.clip(mean[level] + t * sigma[level], low, high)
        weight = weight * (mass * sigma[level] * np.exp((t * t - (v + anchor[level]) ** 2) / 2))
        outer = np.vstack([outer, v])
    yield Lines(outer, weight, *limits(outer))


def sampled_lines(domain: Domain, spread: Vector) -> Iterator[Lines]:
    """Yield the lines of all the scrambles as one rule, for a Gaussian of this `spread` in each coordinate."""
    uniform = _uniform(len(spread) - 1, MOST_POWER)
    for lines in _drawn_lines(domain.anchor, domain.limits, uniform, -domain.anchor, spread):
        yield lines._replace(weights=lines.weights / uniform.shape[1])


def _walk(
    integrand: Integrand, limits: Limits, uniform: Matrix, mean: Vector, sigma: Vector, outside: bool
) -> tuple[Matrix, Matrix]:
    """Return each point's estimate of the mass held and, if `outside` is wanted, of the mass that escapes."""
    escaped = np.zeros((len(integrand.sums), uniform.shape[1]))
    for outer, weight, low, high in _drawn_lines(integrand.anchor, limits, uniform, mean, sigma):
        if outside:
            escaped += integrand.line(outer, low, high, outside=True) * weight
    return integrand.line(outer, low, high, outside=False) * weight, escaped


def _skewed(uniform: Matrix, rates: Vector) -> tuple[Matrix, Vector]:
    """Give each coordinate a density in proportion to ``exp(rate x)``; return the points and their weights."""
    rate = np.where(np.abs(rates) < 1e-6, 1e-6, rates)[:, None]
    points = np.log1p(uniform * np.expm1(rate)) / rate
    return points, np.prod(special.exprel(rate) * np.exp(-rate * points), axis=0)


class Sampler:
    """Estimates of the masses of an integrand's sums on one side of a domain."""

    def __init__(self, integrand: Integrand, domain: Domain, outside: bool) -> None:
        self.integrand, self.domain, self.outside = integrand, domain, outside
        self.totals = np.array([[np.square(series).sum()] for series in integrand.sums])
        squares = sum(np.square(series).sum(axis=1) for series in integrand.sums)
        degrees = squares @ multi_indices(integrand.dim, integrand.order) / np.sum(squares)
        self.spread = np.sqrt(1 + 2 * degrees)
        share = self._shares(integrand, 5, outside=True).sum(axis=0).mean() / self.totals.sum()
        self.rare = not _RARE < share < 1 - _RARE
        self.rare_outside = bool(share < 0.5)
        if self.rare and isinstance(domain, RoundDomain):
            self.tilt = proposals.saddle_point(domain, self.spread, self.rare_outside)
        elif self.rare and isinstance(domain, FlatDomain) and not self.rare_outside:
            self._aim(domain)

    def _shares(self, integrand: Integrand, power: int, outside: bool) -> Matrix:
        """Estimate both sides and scale them to their known sum, which cancels much of their error."""
        uniform = _uniform(integrand.dim - 1, power)
        held, escaped = map(
            _means, _walk(integrand, self.domain.limits, uniform, -integrand.anchor, self.spread, True)
        )
        return self.totals * (escaped if outside else held) / np.maximum(held + escaped, 1e-300)

    def _aim(self, domain: FlatDomain) -> None:
        """Centre the draws on a polytope, then skew them until their means match the contributions'."""
        levels = proposals.shadows(domain)
        self.limits, self.centre = (
            partial(proposals.limits_within, levels),
            proposals.flat_centre(domain, levels),
        )
        self.rates = np.zeros(self.integrand.dim - 1)
        for _ in range(3):
            points, values = self._in_polytope(6)
            if values.any():
                weights = values.sum(axis=0) / values.max()
                offset = np.clip(2 * points @ weights / weights.sum() - 1, -0.9, 0.9)
                # Cohen's inverse of the Langevin function, damped because too sharp a proposal misses mass.
                self.rates = 0.8 * 2 * offset * (3 - offset**2) / (1 - offset**2)

    def _in_polytope(self, power: int) -> tuple[Matrix, Matrix]:
        points, weights = _skewed(_uniform(len(self.rates), power), self.rates)
        held, _ = _walk(self.integrand, self.limits, points, self.centre, self.spread, False)
        return points, held * weights

    def _beyond_faces(self, domain: FlatDomain, power: int) -> Matrix:
        """Draw beyond one face at a time, and divide by the number of faces that the draw is beyond.

        See Owen, Maximov and Chertkov, "Importance sampling the union of rare events".
        """
        dim, sigma = self.integrand.dim, float(np.sqrt(np.square(self.spread).mean()))
        normals, bounds = proposals.faces_of(domain)
        distances = (bounds + normals @ domain.anchor) / sigma
        tails, uniform = special.ndtr(-distances), _uniform(dim + 2, power)
        face = np.searchsorted(np.cumsum(tails)[:-1], uniform[0] * tails.sum())
        depth = -special.ndtri(np.maximum(uniform[1] * tails[face], 1e-320))
        t = special.ndtri(uniform[2:])
        t += normals[face].T * (depth - np.einsum("nd,dn->n", normals[face], t))
        beyond = np.concatenate(
            [
                (normals @ t[:, block] > distances[:, None]).sum(axis=0)
                for block in row_blocks(len(face), len(tails))
            ]
        )
        ratio = sigma**dim * np.exp(np.square(t).sum(axis=0) * (1 - sigma**2) / 2) / np.maximum(beyond, 1)
        squares = [
            np.square(evaluate(s, sigma * t, self.integrand.order)).sum(axis=0) for s in self.integrand.sums
        ]
        return np.array(squares) * ratio * tails.sum()

    def _rare_side(self, integrand: Integrand, power: int) -> Matrix:
        if isinstance(self.domain, FlatDomain):
            return _means(
                self._beyond_faces(self.domain, power) if self.rare_outside else self._in_polytope(power)[1]
            )
        mean, sigma = proposals.tilted(integrand.anchor, self.domain.radii, self.spread, self.tilt)
        uniform = _uniform(integrand.dim - 1, power)
        return _means(
            _walk(integrand, self.domain.limits, uniform, mean, sigma, self.rare_outside)[self.rare_outside]
        )

    def masses(self, power: int) -> Matrix:
        """Return ``(g, SCRAMBLES)`` estimates, from ``2**power`` points each."""
        if not self.rare:
            return self._shares(self.integrand, power, self.outside)
        small = self._rare_side(self.integrand, power)
        return small if self.rare_outside == self.outside else self.totals - small

    def slopes(self, power: int) -> Matrix:
        """Return the derivatives of a round domain's mass for a shift of the density along each axis.

        They are central differences on the same points. Moving the boundary keeps the error in proportion
        along a thin direction, where differentiating the density would multiply it by the thinness.
        """
        sign = -1.0 if self.rare and self.rare_outside != self.outside else 1.0

        def mass(shift: Vector) -> Vector:
            moved = self.integrand.moved(self.integrand.anchor - shift)
            masses = self._rare_side(moved, power) if self.rare else self._shares(moved, power, self.outside)
            return masses[0]

        steps = _STEP * np.eye(self.integrand.dim)
        return sign * np.array([mass(step) - mass(-step) for step in steps]) / (2 * _STEP)


def combined(terms: list[Callable[[int], Matrix]]) -> Matrix:
    """Sum estimates that each take a power of 2, spending points where the value and the error lie."""
    if len(terms) == 1:
        return terms[0](MOST_POWER)
    pilots = np.array([term(LEAST_POWER) for term in terms])
    sizes = np.array([np.abs(pilots.mean(axis=2)), np.ptp(pilots, axis=2)])
    shares = (sizes / np.maximum(sizes.sum(axis=1, keepdims=True), 1e-300)).mean(axis=(0, 2))
    powers = np.minimum(np.ceil(np.log2(shares + 1e-9)) + MOST_POWER + 1, MOST_POWER).astype(int)
    parts = [
        term(power) if power > LEAST_POWER else pilot
        for term, power, pilot in zip(terms, powers.tolist(), pilots, strict=True)
    ]
    return np.sum(parts, axis=0)

"""A region's integrals under all the components at once, for those that a closed form gives to enough digits."""

import numpy as np
from scipy import special

from snpcvx._arrays import Array, Indices, Mask, Matrix, Vector, row_blocks
from snpcvx.density.integration.ellipsoids import RoundFormula
from snpcvx.density.integration.formula import MOST_DIRECTIONS, Formula
from snpcvx.density.integration.polyhedra import Polyhedron
from snpcvx.density.mixture import Mixture
from snpcvx.density.regions import Region, Round, Slabs, slabs_of, unit_ball_map
from snpcvx.hermite.integrals import REACH
from snpcvx.hermite.squares import HIGHEST_SQUARED

_TOLERANCE = 1e-10
"""The share of the answer that the closed forms' errors may add up to: the ten digits that the manual promises."""


def reach_of(order: Array | int, dim: int, floor: Array | float) -> Array:
    """Return a radius beyond which no density of this order has more mass than `floor`."""
    return np.minimum(np.sqrt(special.chdtri(dim + 2 * order, floor) + 2 * order), REACH)


def _formula(mixture: Mixture, region: Region) -> Formula | None:
    if isinstance(region, Slabs):
        # A closed form's set-up costs as much as one quadrature in a plane.
        _, lower, upper = slabs_of(region)
        simple = len(mixture) == 1 and np.count_nonzero(np.isfinite(lower) | np.isfinite(upper)) <= 2
        return None if simple else Polyhedron.of(region, mixture)
    assert isinstance(region, Round)
    return RoundFormula(unit_ball_map(region), region.center) if region.dim <= MOST_DIRECTIONS else None


class ClosedForms:
    """The components' integrals over a region that is no complement. Each is found when it first matters.

    The methods return a sum, and the components that are missing from it and need the slower integrator.
    Components that a bound shows to have less than `floor` on one side are taken to lie wholly on the other.
    """

    def __init__(self, mixture: Mixture, region: Region) -> None:
        self._mixture, n = mixture, len(mixture)
        self._orders = mixture.gathered(lambda parts: np.full(len(parts.mean), float(parts.order)))
        self._values, self._errors = np.zeros((n, 2 + region.dim)), np.full((n, 2 + region.dim), np.inf)
        self._gaps: Matrix = np.zeros((n, 2))
        self._tried = self._orders > HIGHEST_SQUARED
        with np.errstate(all="ignore"):
            self._formula = formula = _formula(mixture, region)
            if formula:
                self._gaps = mixture.gathered(lambda parts: np.column_stack(formula.gaps(parts)))

    def _integrate(self, wanted: Mask) -> None:
        if not self._formula:
            return
        for rows, parts in self._mixture.stacks:
            fresh = np.flatnonzero(wanted[rows] & ~self._tried[rows])
            for block in row_blocks(len(fresh), self._formula.width(parts), 1 << 20):
                with np.errstate(all="ignore"):
                    values, errors = self._formula.integrals(parts.take(fresh[block]))
                sound = np.isfinite(values + errors).all(axis=1)
                chosen = rows[fresh[block]][sound]
                self._values[chosen], self._errors[chosen] = values[sound], errors[sound]
        self._tried |= wanted

    def _sum(self, floor: float, columns: slice, whole: Matrix, units: Vector) -> tuple[Vector, Indices]:
        """Sum some columns, which are `whole` for a component outside and for one inside, to a share of their size."""
        weights = self._mixture.weights
        reach = reach_of(self._orders, self._mixture.dim, np.minimum(floor / weights, 1.0))
        clear = self._gaps > reach[:, None]
        cut = ~clear.any(axis=1) & (weights > floor)
        self._integrate(cut)
        values = weights[:, None] * np.where(cut[:, None], self._values[:, columns], clear @ whole)
        errors = np.where(cut, weights * (self._errors[:, columns] * units).max(axis=1), 0.0)
        size = np.maximum(np.abs(values * units).max(axis=1) - errors, 0.0).sum()
        ranks = np.argsort(errors)
        kept, rest = np.split(ranks, [np.searchsorted(np.cumsum(errors[ranks]), _TOLERANCE * size + floor)])
        return values[kept].sum(axis=0), np.sort(rest)

    def mass(self, outside: bool, floor: float) -> tuple[Vector, Indices]:
        return self._sum(
            floor, slice(outside, outside + 1), np.array([[outside], [not outside]], float), np.ones(1)
        )

    def slopes(self, floor: float) -> tuple[Vector, Indices]:
        """Return the derivative of the mass inside by a shift of the density."""
        spread = np.hypot.reduce(self._mixture.moments[1], axis=1, initial=0.0)
        return self._sum(floor, slice(2, None), np.zeros((2, len(spread))), spread)

"""A keep-out zone under additive noise, and the flat wall that stands for it near a point."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

from snpcvx._arrays import Vector, as_finite, as_fraction
from snpcvx._errors import InputError
from snpcvx.density import Density, Region
from snpcvx.density.regions import Complement, check_region, signed_distance
from snpcvx.risk.chance import as_position, check_noise

Cut = tuple[Vector, float]
"""The half-space ``normal @ x <= bound``, with a normal of length 1; or of length 0, to allow everything."""

_NEGLIGIBLE = 1e-20
"""Below this part of the risk, a probability's slope says little about where the limit lies."""
_TIE = 1e-2
"""Ways out of a zone whose rates differ by less than this part count as equal. At a zone's centre, a solver's
last digits would otherwise choose the side; this ignores offsets below about 1e-6 of the zone's size."""


def _probit(probability: float) -> float:
    return float(special.ndtri(np.clip(probability, 1e-300, 1 - 1e-16)))


@dataclass(frozen=True, eq=False)
class KeepOut:
    """The demand ``P(x + w in region) <= risk``, for ``w ~ noise``.

    Parameters
    ----------
    region : Ball, Ellipsoid, Box, Polytope or HalfSpace
        The zone to avoid, in d dimensions.
    noise : Density
        The law of the error w, in d dimensions.
    risk : float
        Strictly between 0 and 1.

    Examples
    --------
    >>> import snpcvx as snp
    >>> noise = snp.Density.from_coefficients([[2, 0]], [0.0])
    >>> zone = snp.KeepOut(snp.Ball([0, 0], 1), noise, risk=1e-3)
    >>> round(zone.probability([0, 0]), 4)  # 1 - exp(-1 / 2)
    0.3935
    """

    region: Region
    noise: Density
    risk: float

    def __post_init__(self) -> None:
        check_noise(self.noise)
        check_region(self.region, self.noise.dim, self.noise.names)
        object.__setattr__(self, "risk", as_fraction(self.risk, "The risk"))
        if isinstance(self.region, Complement):
            raise InputError(
                "A keep-out zone must be convex, not a complement. To stay inside a polytope, use "
                "joint_chance_constraint."
            )
        if not np.isfinite(signed_distance(self.region, self.noise.mean[None])[0]):
            raise InputError("The region is all of space or none of it. Give it a finite limit.")

    def probability(self, point: ArrayLike) -> float:
        """Return the chance that ``point + w`` lies in the region.

        Parameters
        ----------
        point : array_like, shape (d,)
            The position before the error is added.

        Returns
        -------
        float
            The chance, which the demand holds to `risk`.

        Examples
        --------
        >>> import snpcvx as snp
        >>> noise = snp.Density.from_coefficients([[2]], [0.0])
        >>> zone = snp.KeepOut(snp.HalfSpace([1], 0), noise, risk=0.01)
        >>> round(zone.probability([1.96]), 3)
        0.025
        """
        return self._about(as_finite(point, "The point", (self.noise.dim,))).probability(self.region)

    def constraint(self, x: Any, at: ArrayLike) -> Any:
        """Return a linear cvxpy constraint on `x` that stands for the demand near the point `at`.

        It linearises ``probit(P(x)) <= probit(risk)``, which is exact for a half-space and Gaussian noise.
        Where the slope at `at` says nothing, as far away or at the centre, the point first moves along the
        region's outward direction to where the probability equals the risk.

        Parameters
        ----------
        x : cvxpy expression, shape (d,)
            The position before the error is added. A scalar will do in one dimension.
        at : array_like, shape (d,)
            The point about which to linearise.

        Returns
        -------
        cvxpy.Constraint
            One linear inequality.

        Examples
        --------
        >>> import cvxpy as cp
        >>> import snpcvx as snp
        >>> x, noise = cp.Variable(), snp.Density.from_coefficients([[2]], [0.0])
        >>> limit = snp.KeepOut(snp.HalfSpace([1], 0), noise, risk=0.025).constraint(x, at=[1.0])
        >>> round(float(cp.Problem(cp.Minimize(x), [limit]).solve()), 2)
        1.96
        """
        x, point = as_position(x, self.noise.dim), as_finite(at, "The point", (self.noise.dim,))
        normal, bound = self._cut(point, self.probability(point))
        return normal @ x <= bound

    def _about(self, point: Vector) -> Density:
        return self.noise.transform(np.eye(self.noise.dim), point)

    def _tangent(self, point: Vector, probability: float) -> Cut | None:
        """Linearise the probit, unless it is too flat for that to mean anything."""
        gradient, probit = self._about(point).probability_gradient(self.region), _probit(probability)
        if not (size := float(np.hypot.reduce(np.abs(gradient)))):
            return None
        normal, excess = gradient / size, probit - _probit(self.risk)
        distance = excess * np.exp(-probit * probit / 2) / np.sqrt(2 * np.pi) / size
        # A Gaussian's probit falls by about 1 a deviation.
        if distance > 3 * (abs(excess) + 1) * deviation_along(self, normal):
            return None
        return normal, float(normal @ point - distance)

    def _outward(self, point: Vector) -> tuple[Vector, float]:
        """Return the direction out of the region at the mean position, and how far along it the boundary is."""
        centre, axes = point + self.noise.mean, np.eye(len(point))
        margin = float(signed_distance(self.region, centre[None])[0])
        step = 1e-4 * (abs(margin) + np.sqrt(np.trace(self.noise.cov)))
        axes = np.vstack([axes, -axes])
        ahead, behind = np.split(signed_distance(self.region, centre + step * axes), 2)
        size = np.linalg.norm(behind - ahead)
        if size > _TIE * np.abs(ahead - margin).max():
            axes = np.vstack([(behind - ahead) / size, axes])
        # At a centre or a ridge the differences cancel, and an axis leads out faster.
        rates = (margin - signed_distance(self.region, centre + step * axes)) / step
        best = int(np.argmax(rates >= (1 - _TIE) * rates.max()))
        return axes[best], margin / rates[best] if rates[best] > 0 else 0.0

    def _crossing(self, origin: Vector, direction: Vector, boundary: float) -> Cut:
        """Linearise where a ray from a point of too much risk meets the level set."""
        deviation = deviation_along(self, direction)

        @cache
        def chance(distance: float) -> float:
            return self.probability(origin + distance * direction)

        near, far, stride = 0.0, boundary, 2 * deviation
        while not far or chance(far) > self.risk:
            near, far, stride = far, far + stride, 2 * stride
        distance = optimize.brentq(
            lambda t: _probit(chance(t)) - _probit(self.risk), near, far, xtol=1e-3 * deviation
        )
        point = origin + distance * direction
        return self._tangent(point, chance(distance)) or (-direction, float(-direction @ point))

    def _cut(self, point: Vector, probability: float) -> Cut:
        informative = _NEGLIGIBLE * self.risk < probability <= max(self.risk, 0.5)
        if informative and (cut := self._tangent(point, probability)):
            return cut
        if probability > self.risk:
            direction, boundary = self._outward(point)
            return self._crossing(point, direction, max(boundary, 0.0))
        # An ellipsoid's or a corner's margin is not its distance, so one step falls short.
        edge = point
        for _ in range(30):
            direction, boundary = self._outward(edge)
            edge = edge + min(boundary, 0.0) * direction
        if self.probability(edge) > self.risk:
            cut = self._crossing(edge, (point - edge) / np.linalg.norm(point - edge), 0.0)
            if cut[0] @ point <= cut[1]:
                return cut
        return np.zeros(len(point)), 1.0


def deviation_along(zone: KeepOut, direction: Vector) -> float:
    """Return the standard deviation of the zone's noise along a direction of length 1."""
    return float(np.sqrt(direction @ zone.noise.cov @ direction))


def cut_at(zone: KeepOut, point: Vector, probability: float) -> Cut:
    """Return the wall that stands for the zone near a point, whose chance of entering is known."""
    return zone._cut(point, probability)  # noqa: SLF001

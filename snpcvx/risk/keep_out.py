"""Keep-out zones under additive noise, by sequential convex programming."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

from snpcvx._arrays import Vector, as_count, as_finite, as_fraction
from snpcvx._errors import InputError, SnpWarning
from snpcvx._quiet import ignoring
from snpcvx.density import Density, Region
from snpcvx.density.regions import Complement, check_region, signed_distance
from snpcvx.risk.chance import as_position, check_noise
from snpcvx.solvers.solution import Status

Cut = tuple[Vector, float]
"""The half-space ``normal @ x <= bound``, with a normal of length 1; or of length 0, to allow everything."""

_NEGLIGIBLE = 1e-20
"""Below this part of the risk, a probability's slope says little about where the limit lies."""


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

    def _deviation(self, direction: Vector) -> float:
        return float(np.sqrt(direction @ self.noise.cov @ direction))

    def _tangent(self, point: Vector, probability: float) -> Cut | None:
        """Linearise the probit, unless it is too flat for that to mean anything."""
        gradient, probit = self._about(point).probability_gradient(self.region), _probit(probability)
        if not (size := float(np.hypot.reduce(np.abs(gradient)))):
            return None
        normal, excess = gradient / size, probit - _probit(self.risk)
        distance = excess * np.exp(-probit * probit / 2) / np.sqrt(2 * np.pi) / size
        # A Gaussian's probit falls by about 1 a deviation.
        if distance > 3 * (abs(excess) + 1) * self._deviation(normal):
            return None
        return normal, float(normal @ point - distance)

    def _outward(self, point: Vector) -> tuple[Vector, float]:
        """Return the direction out of the region at the mean position, and how far along it the boundary is."""
        centre, axes = point + self.noise.mean, np.eye(len(point))
        margin = float(signed_distance(self.region, centre[None])[0])
        step = 1e-4 * (abs(margin) + np.sqrt(np.trace(self.noise.cov)))
        axes = np.vstack([axes, -axes])
        ahead, behind = np.split(signed_distance(self.region, centre + step * axes), 2)
        if size := np.linalg.norm(behind - ahead):
            axes = np.vstack([(behind - ahead) / size, axes])
        # At a centre or a ridge the differences cancel, and an axis leads out faster.
        rates = (margin - signed_distance(self.region, centre + step * axes)) / step
        best = int(np.argmax(rates >= (1 - 1e-6) * rates.max()))
        return axes[best], margin / rates[best] if rates[best] > 0 else 0.0

    def _crossing(self, origin: Vector, direction: Vector, boundary: float) -> Cut:
        """Linearise where a ray from a point of too much risk meets the level set."""
        deviation = self._deviation(direction)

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


@dataclass(frozen=True, eq=False)
class KeepOutSolution:
    """What `solve_keep_out` found. The problem's variables hold the last iterate, as after any cvxpy solve.

    Attributes
    ----------
    status : Status
        ``optimal``: a local optimum. ``inaccurate``: the risks are met, but the objective had not settled.
        ``failed``: no point that meets the risks was found. ``infeasible``: there is none even without the zones.
    objective : float
        The objective at the last iterate.
    points : tuple of ndarray
        The value of each zone's expression.
    probabilities : tuple of float
        The chance of entering each zone.
    iterations : int
        How many times the zones were linearised.
    """

    status: Status
    objective: float
    points: tuple[Vector, ...]
    probabilities: tuple[float, ...]
    iterations: int


def _as_zones(zones: Any) -> tuple[list[Any], list[KeepOut]]:
    pairs = list(zones) if np.iterable(zones) else [zones]
    for index, pair in enumerate(pairs):
        if not (isinstance(pair, tuple | list) and len(pair) == 2 and isinstance(pair[1], KeepOut)):
            raise InputError(f"Zone {index} is not a pair. Give the zones as [(expression, KeepOut), ...].")
    positions = [as_position(x, zone.noise.dim) for x, zone in pairs]
    for index, x in enumerate(positions):
        if not x.is_affine():
            raise InputError(f"The expression of zone {index} is not affine. Linearise it first.")
    return positions, [zone for _, zone in pairs]


def _solved(objective: Any, constraints: list[Any], solver: str) -> Any:
    import cvxpy as cp

    problem = cp.Problem(objective, constraints)
    with ignoring("Solution may be inaccurate"):
        # The probabilities at the point are checked, whatever the solver thinks of it.
        problem.solve(solver=solver)
    if problem.status in (cp.UNBOUNDED, cp.UNBOUNDED_INACCURATE):
        raise InputError("The problem is unbounded without its zones. Bound its variables.")
    return problem if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE) else None


class _TrustRegion:
    """How far one position may move in a step: without limit, until it swings across a hollow of the level set."""

    def __init__(self) -> None:
        self.radius = np.inf
        self.step: Vector | None = None

    def limits(self, x: Any, point: Vector, cut: Cut) -> list[Any]:
        import cvxpy as cp

        normal, bound = cut
        nearest_allowed = point - max(float(normal @ point) - bound, 0.0) * normal
        return [cp.norm(x - nearest_allowed, "inf") <= self.radius] if self.radius < np.inf else []

    def record(self, step: Vector, overshot: bool) -> None:
        if self.step is not None and step @ self.step >= 0:
            self.radius *= 1.3
        elif self.step is not None and overshot:
            self.radius = min(self.radius, float(np.abs(step).max())) / 2
        self.step = step


def _advance(problem: Any, excess: list[Any], limits: list[Any], solver: str) -> bool:
    """Solve within the cuts. If they conflict, violate them as little as possible and return False."""
    import cvxpy as cp

    within = problem.constraints + [each <= 0 for each in excess]
    if limits and _solved(problem.objective, within + limits, solver):
        return True
    if _solved(problem.objective, within, solver):
        return True
    _solved(cp.Minimize(sum(map(cp.pos, excess))), problem.constraints, solver)
    return False


def solve_keep_out(
    problem: Any,
    zones: Sequence[tuple[Any, KeepOut]],
    *,
    start: Sequence[ArrayLike] | None = None,
    tolerance: float = 1e-4,
    max_iterations: int = 50,
    solver: str = "CLARABEL",
) -> KeepOutSolution:
    """Solve a convex problem while keeping out of some zones, by linearising them again and again.

    Parameters
    ----------
    problem : cvxpy.Problem
        Everything but the zones. It must be bounded without them.
    zones : sequence of (affine cvxpy expression, KeepOut)
        Each position, and the zone that it must avoid. Each pair is allowed its zone's whole risk.
    start : sequence of array_like, optional
        For each pair, the point of the first linearisation, which chooses the side on which to pass. By
        default, the optimum without the zones.
    tolerance : float
        The relative excess of risk allowed, and the last change of the objective relative to the zones' cost.
    max_iterations : int
        The most times to linearise the zones.
    solver : str
        The cvxpy solver.

    Returns
    -------
    KeepOutSolution
        With an `SnpWarning` if the iterations did not converge.

    Examples
    --------
    The lowest x that falls below 0 with a chance of at most 2.5 % is 1.96 deviations up.

    >>> import cvxpy as cp
    >>> import snpcvx as snp
    >>> x, noise = cp.Variable(), snp.Density.from_coefficients([[2]], [0.0])
    >>> zone = snp.KeepOut(snp.HalfSpace([1], 0), noise, risk=0.025)
    >>> found = snp.solve_keep_out(cp.Problem(cp.Minimize(x), [x >= -1]), [(x, zone)])
    >>> print(found.status, round(found.objective, 2))
    optimal 1.96
    """
    import cvxpy as cp

    if not isinstance(problem, cp.Problem) or not problem.is_dcp():
        raise InputError("The problem must be a cvxpy.Problem that is convex by cvxpy's rules.")
    positions, demands = _as_zones(zones)
    tolerance = as_fraction(tolerance, "The tolerance")
    max_iterations = as_count(max_iterations, "max_iterations", 1)
    risks, known = np.array([zone.risk for zone in demands]), {v.id for v in problem.variables()}
    if any(v.id not in known for x in positions for v in x.variables()):
        raise InputError("A zone's expression has a variable that the problem lacks. Constrain it there.")
    if start is not None and (not np.iterable(start) or len(start) != len(demands)):
        raise InputError(f"start must list one point for each of the {len(demands)} zones.")

    def assess(values: Sequence[ArrayLike]) -> tuple[tuple[Vector, ...], tuple[float, ...]]:
        points = [as_finite(v, "A zone's point", x.shape) for v, x in zip(values, positions, strict=True)]
        return tuple(points), tuple(zone.probability(p) for zone, p in zip(demands, points, strict=True))

    if _solved(problem.objective, problem.constraints, solver) is None:
        return KeepOutSolution(Status.infeasible, np.inf, (), (), 0)
    free = objective = float(problem.objective.value)
    points, chances = assess([x.value for x in positions])
    if np.all(chances <= risks):
        return KeepOutSolution(Status.optimal, free, points, chances, 0)
    if start is not None:
        points, chances = assess(start)
    trusts = [_TrustRegion() for _ in demands]
    for iteration in range(1, max_iterations + 1):
        excess, limits = [], []
        for x, zone, trust, point, chance in zip(positions, demands, trusts, points, chances, strict=True):
            normal, bound = cut = zone._cut(point, chance)  # noqa: SLF001
            excess.append(normal @ x - bound)
            limits += trust.limits(x, point, cut)
        consistent = _advance(problem, excess, limits, solver)
        previous, objective, before = objective, float(problem.objective.value), points
        points, chances = assess([x.value for x in positions])
        overshot = chances > risks * (1 + tolerance)
        for trust, old, new, over in zip(trusts, before, points, overshot, strict=True):
            trust.record(new - old, over)
        safe = not overshot.any()
        settled = abs(objective - previous) <= tolerance * abs(objective - free) + 1e-8 * abs(free)
        if consistent and safe and (settled or abs(objective - free) <= 1e-10):
            return KeepOutSolution(Status.optimal, objective, points, chances, iteration)
    warnings.warn(
        f"After {max_iterations} iterations "
        f"{'the objective has not settled' if safe else 'a zone is still entered with too high a chance'}. "
        "Raise max_iterations, or give a start that passes the zones on one side.",
        SnpWarning,
        stacklevel=2,
    )
    return KeepOutSolution(
        Status.inaccurate if safe else Status.failed, objective, points, chances, iteration
    )

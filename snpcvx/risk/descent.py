"""Sequential convex programming past keep-out zones: the steps, and the test for a local optimum.

Every length here is in deviations of a zone's noise, and every change of the objective is held against the price
of such a length. So nothing depends on the user's units.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from snpcvx._arrays import Vector
from snpcvx._errors import InputError, counted
from snpcvx.risk.subproblem import Optimum, SolverTrouble, Subproblem, Unbounded, Walls
from snpcvx.risk.zone import Cut, KeepOut, cut_at, deviation_along
from snpcvx.solvers.cones.form import ConeForm
from snpcvx.solvers.solution import Status

_TOUCHING = 1e-3
"""A point within this many deviations of a wall is on it: well above a solver's error, and too little to matter."""
_FIRST_STRIDE = 10.0
"""The first trial along a wall, in deviations times the root of the tolerance. The objective is quadratic about an
optimum, so an optimum nearer than half this stride would gain about the tolerance."""
_DOUBLINGS = 20
"""The most times to double a stride: enough to go round a zone 1e5 deviations wide."""
_FLAT = 1e-8
"""A wall that turns by fewer radians than this in a stride is a flat face: the turn is the integrator's error."""
_SLOW = 0.5
"""Once a step gains more than this part of what the last one did, a search along it is cheaper than more steps."""
_GROWTH, _SHRINKAGE = 1.3, 0.5
"""The changes of a trust region. Two growths undo less than one shrinkage, so that a swing must die down."""

Points = Sequence[Vector]
Moves = Mapping[int, Vector]
"""A displacement for some of the positions, by their index."""


@dataclass(frozen=True, eq=False)
class Design:
    """An optimum behind the `cuts`, which were made at the `anchors`; `consistent` unless those had to give way."""

    optimum: Optimum
    points: tuple[Vector, ...]
    chances: tuple[float, ...]
    anchors: Points = ()
    cuts: Sequence[Cut] = ()
    consistent: bool = True

    @property
    def value(self) -> float:
        return self.optimum.value

    @property
    def price(self) -> float:
        """What it would cost to keep one more deviation away from every zone."""
        return float(self.optimum.prices[: len(self.cuts)].sum())


class _TrustRegion:
    """How far one position may move in a step: without limit, until it swings across a hollow of the level set."""

    def __init__(self) -> None:
        self.radius = np.inf
        self.step: Vector | None = None

    def limits(self, point: Vector, cut: Cut) -> list[Cut]:
        if self.radius == np.inf:
            return []
        normal, bound = cut
        nearest_allowed = point - max(float(normal @ point) - bound, 0.0) * normal
        axes = np.eye(len(point))
        return [(axis, float(axis @ nearest_allowed) + self.radius) for axis in (*axes, *-axes)]

    def record(self, step: Vector, overshot: bool) -> None:
        if self.step is not None and step @ self.step >= 0:
            self.radius *= _GROWTH
        elif self.step is not None and overshot:
            self.radius = _SHRINKAGE * min(self.radius, float(np.abs(step).max()))
        self.step = step


class Descent:
    """One run from the optimum without the zones to a local optimum with them."""

    def __init__(self, form: ConeForm, zones: Sequence[KeepOut], tolerance: float, solver: str) -> None:
        self._form, self._zones, self._tolerance, self._solver = form, zones, tolerance, solver
        self._deviations = [np.sqrt(np.diag(zone.noise.cov)) for zone in zones]
        self._edges = np.cumsum([0, *(zone.noise.dim for zone in zones)])
        self._subproblem = Subproblem(form, self._deviations, solver)
        self._last: Design | None = None
        self._best: Design | None = None
        self.iterations = 0

    def run(self, start: Points | None, max_iterations: int) -> tuple[Status, Design | None, str]:
        """Return how the run ended, the design to report and the message."""
        import cvxpy as cp

        try:
            free = self._free()
            if free is None:
                message = "The problem's own constraints conflict, even without the zones. Loosen them."
                return Status.infeasible, None, message
            outcome = self._descend(free, start, max_iterations)
        except SolverTrouble as trouble:
            where = f"in iteration {self.iterations}" if self.iterations else "without the zones"
            outcome = (
                f"The solver {self._solver} failed {where} ({trouble}). Try another solver; those installed are "
                f"{', '.join(cp.installed_solvers())}."
            )
        if isinstance(outcome, Design):
            return Status.optimal, outcome, ""
        if self._best is not None:
            return (
                Status.inaccurate,
                self._best,
                f"The design meets the risks, but may not be optimal. {outcome}",
            )
        if self._last is None:
            return Status.failed, None, f"No design was found. {outcome}"
        worst = int(np.argmax(np.divide(self._last.chances, [zone.risk for zone in self._zones])))
        breach = (
            f"Zone {worst} is still entered with too high a chance: {self._last.chances[worst]:.6g}, where "
            f"{self._zones[worst].risk:.6g} is allowed."
        )
        return Status.failed, self._last, f"{breach} {outcome}"

    def _free(self) -> Design | None:
        try:
            found = self._subproblem.solve(self._walls([]), np.zeros(len(self._form.cost)))
        except Unbounded:
            raise InputError("The problem is unbounded without its zones. Bound its variables.") from None
        return None if found is None else self._keep(Design(found, *self._assess(found)))

    def _descend(self, free: Design, start: Points | None, max_iterations: int) -> Design | str:
        """Return a local optimum, or else the reason for stopping and its remedy."""
        if self._safe(free):
            return self._if_accurate(free)
        design, gain, trusts = free, np.inf, [_TrustRegion() for _ in self._zones]
        anchors, chances = (free.points, free.chances) if start is None else (start, self._chances(start))
        for self.iterations in range(1, max_iterations + 1):
            cuts = [cut_at(*each) for each in zip(self._zones, anchors, chances, strict=True)]
            limits = [(i, cut) for i, trust in enumerate(trusts) for cut in trust.limits(anchors[i], cuts[i])]
            found, consistent = self._behind(cuts, design.optimum.x, limits)
            before, design = (
                design,
                self._keep(Design(found, *self._assess(found), anchors, cuts, consistent)),
            )
            steps = [new - old for old, new in zip(anchors, design.points, strict=True)]
            for trust, step, over in zip(trusts, steps, self._overshot(design), strict=True):
                trust.record(step, over)
            last_gain, gain = gain, before.value - design.value
            if not consistent and not before.consistent and self._length(dict(enumerate(steps))) < _TOUCHING:
                return (
                    "The zones and the constraints leave no room near here. Give a start that passes the zones on "
                    "another side, loosen the constraints or allow more risk."
                )
            if consistent and self._safe(design):
                cost = design.value - free.value
                if cost <= found.resolution and found.accurate and free.optimum.accurate:
                    return design
                settled = abs(gain) <= self._tolerance * min(design.price, abs(cost)) + found.resolution
                if settled or 0 < _SLOW * last_gain < gain:
                    design, moved_on = self._improved(design, every_way=settled)
                    if settled and not moved_on:
                        return self._if_accurate(design)
                    gain = np.inf
            anchors, chances = design.points, design.chances
        return (
            f"The objective has not settled after {counted(max_iterations, 'iteration')}. Raise max_iterations, or "
            "give a start that passes the zones on one side."
        )

    def _if_accurate(self, design: Design) -> Design | str:
        if design.optimum.accurate:
            return design
        return (
            f"The solver {self._solver} did not reach its full accuracy. Try another solver, or bring the weights "
            "of the objective's terms closer together."
        )

    def _chances(self, points: Points) -> tuple[float, ...]:
        return tuple(zone.probability(point) for zone, point in zip(self._zones, points, strict=True))

    def _assess(self, found: Optimum) -> tuple[tuple[Vector, ...], tuple[float, ...]]:
        self._form.write(found.x, found.duals)
        points = self._form.points()
        return points, self._chances(points)

    def _overshot(self, design: Design) -> list[bool]:
        pairs = zip(design.chances, self._zones, strict=True)
        return [not chance <= zone.risk * (1 + self._tolerance) for chance, zone in pairs]

    def _safe(self, design: Design) -> bool:
        return not any(self._overshot(design))

    def _keep(self, design: Design) -> Design:
        """Remember a design, in case the run ends early."""
        self._last = design
        if self._safe(design) and (self._best is None or design.value < self._best.value):
            self._best = design
        return design

    def _length(self, moves: Moves) -> float:
        """Return the longest of the moves, in deviations."""
        return max(
            (float(np.linalg.norm(move / self._deviations[i])) for i, move in moves.items()), default=0.0
        )

    def _walls(self, cuts: Sequence[tuple[int, Cut]]) -> Walls:
        normals, bounds = np.zeros((len(cuts), self._edges[-1])), np.ones(len(cuts))
        for row, (i, (normal, bound)) in enumerate(cuts):
            if deviation := deviation_along(self._zones[i], normal):
                normals[row, self._edges[i] : self._edges[i + 1]] = normal / deviation
                bounds[row] = bound / deviation
        return Walls(normals, bounds)

    def _behind(
        self, cuts: Sequence[Cut], centre: Vector, limits: Sequence[tuple[int, Cut]] = ()
    ) -> tuple[Optimum, bool]:
        """Solve behind the cuts. If they conflict, move them back as little as possible, and also return False."""
        solve, walls = self._subproblem.solve, self._walls(list(enumerate(cuts)))
        trouble = SolverTrouble("it called a feasible problem infeasible")
        for each in [self._walls([*enumerate(cuts), *limits])] * bool(limits) + [walls]:
            try:
                if found := solve(each, centre):
                    return found, True
            except SolverTrouble as error:
                # Solvers often fail on a problem that is barely infeasible.
                trouble = error
        if nearest := solve(walls, centre, least_breach=True):
            breach = walls.normals @ nearest.x[np.concatenate(self._form.positions)] - walls.bounds
            eased = Walls(walls.normals, walls.bounds + np.maximum(breach, 0) + _TOUCHING / 10)
            if found := solve(eased, nearest.x):
                return found, False
        raise trouble

    def _improved(self, design: Design, every_way: bool) -> tuple[Design, bool]:
        """Search along the walls. Return the best design, and whether it gains more than the tolerance.

        A step that gains little proves nothing: the objective may be nearly level along a zone's edge, or at its
        highest there, as on the far side of a symmetric zone.
        """
        best, enough = design, self._tolerance * design.price + design.optimum.resolution
        for direction in self._directions(design, every_way):
            found = self._search(design, direction, enough)
            if found.value < best.value - design.optimum.resolution:
                best = self._keep(found)
            if best.value < design.value - enough:
                return best, True
        return best, False

    def _directions(self, design: Design, every_way: bool) -> Iterator[Moves]:
        """Yield the last step's part along the walls that it touches; then, if asked, each axis of each wall."""
        touched = {
            i: normal
            for i, (normal, bound) in enumerate(design.cuts)
            if bound - normal @ design.points[i] < _TOUCHING * deviation_along(self._zones[i], normal)
        }
        steps = {i: design.points[i] - design.anchors[i] for i in touched}
        slide = {i: step - (step @ touched[i]) * touched[i] for i, step in steps.items()}
        axes = [{i: axis} for i, normal in touched.items() for axis in linalg.null_space(normal[None]).T]
        if len(axes) > 1 and self._length(slide) > self._tolerance:
            yield slide
        if every_way or len(axes) == 1:
            for axis in axes:
                # Where both ways are as good, the choice must not hang on the sign of a rounding error.
                yield {i: a * np.sign(a[np.argmax(np.abs(a) > np.abs(a).max() / 2)]) for i, a in axis.items()}

    def _search(self, design: Design, direction: Moves, enough: float) -> Design:
        """Move the anchors along a direction by doubling strides; then the other way, unless that gained `enough`."""
        stride = _FIRST_STRIDE * np.sqrt(self._tolerance)
        values, best = {0.0: design.value}, design

        def attempt(distance: float) -> bool:
            """Try a distance, in deviations, and say whether to go further."""
            nonlocal best
            anchors, cuts = list(design.anchors), list(design.cuts)
            for i, move in direction.items():
                anchors[i] = anchors[i] + distance / self._length(direction) * move
                cuts[i] = cut_at(self._zones[i], anchors[i], self._zones[i].probability(anchors[i]))
            found, consistent = self._behind(cuts, design.optimum.x)
            values[distance] = found.value if consistent else np.inf
            if found.accurate and values[distance] < best.value - found.resolution:
                trial = Design(found, *self._assess(found), anchors, cuts)
                if self._safe(trial):
                    best = trial
                else:
                    values[distance] = np.inf
                return best is trial
            # On a zone that is wide beside its noise, nothing shows until the wall has turned.
            turn = max(np.linalg.norm(cuts[i][0] - design.cuts[i][0]) for i in direction)
            level = values[distance] <= best.value + enough + _TOUCHING * design.price
            return level and bool(_FLAT < turn < stride)

        for sign in (1, -1):
            for doublings in range(_DOUBLINGS):
                if not attempt(sign * stride * 2.0**doublings):
                    break
            if best.value < design.value - enough:
                break
        if (vertex := _vertex(values)) is not None:
            attempt(vertex)
        return best


def _vertex(values: dict[float, float]) -> float | None:
    """Return the lowest point of the parabola through the least value and its neighbours, if it has both."""
    x, y = np.array(sorted(values.items())).T
    i = int(np.argmin(y))
    if not (0 < i < len(x) - 1 and np.isfinite(y[i - 1] + y[i + 1])):
        return None
    left, right = np.diff(y[i - 1 : i + 2]) / np.diff(x[i - 1 : i + 2])
    return float((x[i - 1] + x[i]) / 2 + (x[i + 1] - x[i - 1]) / 2 * left / (left - right))

"""Solving a cone form behind some walls, in natural units and about the last answer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from snpcvx._arrays import Matrix, Vector
from snpcvx._quiet import ignoring
from snpcvx.solvers.cones.form import ConeForm
from snpcvx.solvers.cones.scaled import ScaledForm

_ACCURACY = 1e-8
"""Clarabel's default tolerance. First-order solvers are asked for the same; their own 1e-5 cannot hold a risk."""
_OPTIONS = {
    "SCS": {"eps_abs": _ACCURACY, "eps_rel": _ACCURACY},
    "OSQP": {"eps_abs": _ACCURACY, "eps_rel": _ACCURACY, "max_iter": 100_000},
}
_HARMLESS = (
    "Solution may be inaccurate",
    "\n    The problem is either infeasible or unbounded",
    '"polish" is deprecated',
    "The default value of raise_error",
)
"""Warnings that the status repeats, and those that OSQP 1 gives about the way in which cvxpy 1.6 calls it."""
_RESOLUTION = 10 * _ACCURACY
"""Differences of the scaled objective below this may be the errors of two solves."""
_NEAR = 100.0
"""A solver's error grows with the step. After one of more natural units than this, it solves again from there."""
_PASSES = 5
"""The most such solves. Each gains about six digits, and a float has sixteen."""
_SPREAD = 1e6
"""The objective's unit is its smallest term, so that a heavy penalty hides nothing; but at least this part of its
largest, since solvers stall on a wider range."""
_VISIBLE = 1e-3
"""A term of at least this many of the objective's units is solved for to about five digits."""


class SolverTrouble(Exception):
    """The solver gave neither a point nor a proof that there is none. The message is its reason."""


class Unbounded(SolverTrouble):
    """The solver says that the objective has no least value."""


@dataclass(frozen=True, eq=False)
class Walls:
    """The limits ``normals @ p <= bounds`` on all positions end to end. Each row is in deviations of the noise."""

    normals: Matrix
    bounds: Vector


@dataclass(frozen=True, eq=False)
class Optimum:
    """The answer to one subproblem.

    Attributes
    ----------
    value, resolution
        The objective to be minimised, without its constant or any part that the positions cannot affect; and the
        least change in it that is surely not the solver's error.
    prices
        For each wall, how much the objective would rise if it came one deviation closer.
    """

    x: Vector
    duals: Vector
    value: float
    resolution: float
    prices: Vector
    accurate: bool


class Subproblem:
    """The user's problem, ready to be solved behind one set of walls after another."""

    def __init__(self, form: ConeForm, deviations: Sequence[Vector], solver: str) -> None:
        self._form, self._solver = form, solver
        self._scaled = ScaledForm(form, deviations)
        self._parts = self._scaled.parts
        self._columns = np.concatenate([np.zeros(0, np.intp), *form.positions])
        self._main = np.isin(self._parts, self._parts[self._columns])

    def solve(self, walls: Walls, centre: Vector, *, least_breach: bool = False) -> Optimum | None:
        """Return the optimum, or None if the constraints conflict. `centre` is a guess at it.

        With `least_breach`, the walls may be crossed, and the objective is the total by which they are.
        """
        found = None
        for _ in range(_PASSES):
            try:
                found, near = self._retried(walls, centre, least_breach)
            except SolverTrouble:
                if found is None:
                    raise
                break
            if found is None or near:
                return found
            centre = found.x
        return found and replace(found, accurate=False)

    def _retried(self, walls: Walls, centre: Vector, least_breach: bool) -> tuple[Optimum | None, bool]:
        """Solve once; if that goes wrong, again with a coarser objective, and then on the widest view."""
        gaps = walls.bounds - walls.normals @ centre[self._columns]
        room = np.append(self._scaled.clearance(centre), gaps)
        zoom = float(-room.min()) if -room.min() > _NEAR else 1.0
        # A bound that is very far away looks like none at all.
        widest = max(float(np.abs(room).max()), 1.0)
        trouble = SolverTrouble()
        rough: Optimum | None = None
        for view, spread in ((zoom, _SPREAD), (zoom, 1.0), (widest, 1.0)):
            try:
                found, near = self._once(walls, centre, least_breach, view, spread)
            except SolverTrouble as error:
                trouble = error
                continue
            if found is None or found.accurate or not near:
                return found, near
            if rough is not None:
                break
            rough = found
        if rough is None:
            raise trouble
        return rough, True

    def _objective_units(self, terms: Vector, spread: float) -> tuple[Vector, float]:
        """Return a unit for the objective of each independent part, and the least term that the positions affect."""
        least, most = np.full(self._parts.max() + 1, np.inf), np.zeros(self._parts.max() + 1)
        np.minimum.at(least, self._parts[terms > 0], terms[terms > 0])
        np.maximum.at(most, self._parts, terms)
        units = np.where(most > 0, np.maximum(least, most / spread), 1.0)
        return units, float(least[self._parts[self._main]].min(initial=np.inf))

    def _once(
        self, walls: Walls, centre: Vector, least_breach: bool, zoom: float, spread: float
    ) -> tuple[Optimum | None, bool]:
        """Solve for a step from `centre`, in `zoom` natural units. Also say whether it was short enough to trust."""
        import cvxpy as cp

        form, units, stated = self._form, zoom * self._scaled.units, self._scaled.about(centre, zoom)
        stretch, step = sparse.diags_array(units), stated.step
        whole = [
            v.flatten(order="F") == centre[columns] + cp.multiply(units[columns], step[columns])
            for v, columns in form.integers
        ]

        counted = ~self._main if least_breach else np.ones(len(centre))
        slope = counted * units * (form.cost + form.hessian @ centre)
        curvature = sparse.diags_array(counted * units) @ form.hessian @ stretch
        worth, least = self._objective_units(np.maximum(np.abs(slope), curvature.diagonal()), spread)
        unit = float(worth[self._parts[self._main]].max(initial=0.0))
        objective = slope / worth[self._parts] @ step
        if curvature.count_nonzero():
            curvature = sparse.diags_array(1 / worth[self._parts]) @ curvature
            objective += cp.quad_form(step, ((curvature + curvature.T) / 4).tocsc(), assume_PSD=True)

        gaps, behind = walls.bounds - walls.normals @ centre[self._columns], []
        if len(gaps):
            lengths = np.maximum(gaps, zoom)
            moved = sparse.csr_array(walls.normals * units[self._columns] / lengths[:, None])
            breach = moved @ step[self._columns] - gaps / lengths
            if least_breach:
                objective += lengths / zoom @ cp.pos(breach)
            else:
                behind = [breach <= 0]
        problem = cp.Problem(cp.Minimize(objective), stated.constraints + whole + behind)
        if not self._run(problem):
            return None, True

        x = centre + units * step.value
        prices = np.zeros(len(gaps))
        if behind:
            # Solvers for integers give no duals.
            known = behind[0].dual_value is not None
            prices = unit * (np.abs(behind[0].dual_value) / lengths if known else 1 / len(gaps) + prices)
        # A coarse unit will do if the walls are held up by the large terms, or there are no small ones.
        resolved = max(least, prices.sum()) >= _VISIBLE * unit
        found = Optimum(
            x,
            stated.duals() * worth[self._scaled.row_parts],
            value=float((self._main * x) @ (form.cost + form.hessian @ x / 2)),
            resolution=_RESOLUTION * unit * (least < np.inf),
            prices=prices * (least < np.inf),
            accurate=problem.status == cp.OPTIMAL and resolved,
        )
        return found, zoom == 1 and max(
            np.abs(step.value[self._columns]).max(initial=0), abs(problem.value)
        ) <= _NEAR

    def _run(self, problem: Any) -> bool:
        """Call the solver, and say whether the problem is feasible."""
        import cvxpy as cp

        try:
            with ignoring(*_HARMLESS):
                problem.solve(solver=self._solver, **_OPTIONS.get(str(self._solver).upper(), {}))
        except cp.SolverError as error:
            raise SolverTrouble(" ".join(str(error).split()).rstrip(".")) from error
        if problem.status == cp.INFEASIBLE:
            return False
        if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return True
        unbounded = problem.status in (cp.UNBOUNDED, cp.UNBOUNDED_INACCURATE)
        raise (Unbounded if unbounded else SolverTrouble)(f"it ended with the status {problem.status}")

"""A cone form's constraints in natural units, on a step from some point."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from snpcvx._arrays import Vector
from snpcvx.solvers.cones.form import ConeForm, Cones
from snpcvx.solvers.cones.units import natural_units, row_groups


@dataclass(frozen=True, eq=False)
class Restated:
    """One cvxpy constraint on the variable `step` for each of the `cones`, whose rows were divided by `sizes`."""

    step: Any
    constraints: list[Any]
    cones: Sequence[Cones]
    sizes: Vector

    def duals(self) -> Vector:
        """Return the last solve's multiplier for each row of the form; 0 if the solver gave none."""
        duals = np.zeros(len(self.sizes))
        for cones, constraint in zip(self.cones, self.constraints, strict=True):
            if constraint.dual_variables[0].value is not None:
                duals[cones.rows] = cones.duals(constraint)
        return duals / self.sizes

    def violation(self) -> float:
        """Return the most by which the last solve broke a constraint, in the units of `step`."""
        breach = worst = max(float(np.max(np.abs(each.residual))) for each in self.constraints)
        for cones, constraint in zip(self.cones, self.constraints, strict=True):
            if cones.kind == "square":
                # A breach of 1e-10 in a square near 0 is one of 1e-5 in its root.
                roots = np.linalg.norm(constraint.args[1].value[1:], axis=0) / 2
                worst = max(worst, float(np.max(roots - np.sqrt(np.maximum(roots**2 - breach, 0)))))
        return worst


class ScaledForm:
    """A cone form in which a step of 1 moves each position by its entry of `deviations`.

    Attributes
    ----------
    units
        The natural unit of each column.
    parts, row_parts
        For each column and each row, a label for the independent part of the problem to which it belongs.
    """

    def __init__(self, form: ConeForm, deviations: Sequence[Vector]) -> None:
        self.form = form
        self.units, self.parts = natural_units(form, deviations)
        self._groups, self._powers = row_groups(form.cones, len(form.offset))
        scaled = abs(form.matrix @ sparse.diags_array(self.units))
        self._reach = self._by_group(scaled.max(axis=1).toarray().ravel())
        # A row of constants has no column, and takes the part of the other rows of its cone.
        (rows, columns), parts = scaled.nonzero(), np.zeros(len(form.offset), np.intp)
        parts[self._groups[rows]] = self.parts[columns]
        self.row_parts = parts[self._groups]

    def clearance(self, x: Vector) -> Vector:
        """Return for each row how many natural units x lies inside its cone; negative outside."""
        return self._room(self.form.matrix @ x + self.form.offset) / np.where(
            self._reach, self._reach, np.inf
        )

    def about(self, centre: Vector, zoom: float = 1.0) -> Restated:
        """State the constraints on the point ``centre + zoom * units * step``."""
        import cvxpy as cp

        form, step = self.form, cp.Variable(len(centre))
        slack = form.matrix @ centre + form.offset
        # A slack constraint is divided by its slack, lest the solver's relative tolerances grow with it.
        sizes = np.maximum(zoom * self._reach, self._room(slack))
        for cones in form.cones:
            if cones.kind == "square":
                sizes[cones.rows] = np.maximum(sizes, self._by_group(np.abs(slack)))[cones.rows]
        sizes = np.where(sizes > 0, sizes, np.where(slack, np.abs(slack), 1.0)) ** self._powers
        matrix = (sparse.diags_array(1 / sizes) @ form.matrix @ sparse.diags_array(zoom * self.units)).tocsr()
        constraints = [cones.constraint(matrix, slack / sizes, step) for cones in form.cones]
        return Restated(step, constraints, form.cones, sizes)

    def _by_group(self, values: Vector) -> Vector:
        """Return for each row the least unit of its group in which none of the values exceeds 1."""
        largest = np.zeros(len(values))
        np.maximum.at(largest, self._groups, values ** (1 / np.maximum(self._powers, 1)))
        return largest[self._groups]

    def _room(self, slack: Vector) -> Vector:
        """Return for each row how far inside its cone the slack lies; negative outside."""
        room = self._by_group(np.abs(slack)) * (self._powers > 0)
        for cones in self.form.cones:
            top, rest = slack[cones.rows[0]], np.linalg.norm(slack[cones.rows[1:]], axis=0)
            if cones.kind == "zero":
                room[cones.rows] = -np.abs(top)
            elif cones.kind in ("nonneg", "norm"):
                room[cones.rows] = top - rest
            elif cones.kind == "square":
                room[cones.rows] = np.sign(top) * np.sqrt(np.abs(top)) - rest
        return room

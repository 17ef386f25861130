"""A cvxpy problem as matrices and cones, and the way back to its variables.

Scaling a user's expressions is not enough: cvxpy adds variables of its own for norms and squares, in the user's
units. In this form they are columns like any other, and the objective's constant is gone.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from snpcvx._arrays import Indices, Matrix, Vector
from snpcvx._errors import InputError


@dataclass(frozen=True, eq=False)
class Cones:
    """Cones of one kind and size. Each column of `rows` lists the rows of one cone.

    The kinds are ``"zero"``, ``"nonneg"``, ``"norm"`` (``s[0] >= |s[1:]|``), ``"square"``
    (``s[0] >= |s[1:]| ** 2``), ``"psd"``, ``"exp"`` and ``"power"``.
    """

    kind: str
    rows: Indices
    exponents: Sequence[float] = ()

    def constraint(self, matrix: Any, offset: Vector, x: Any) -> Any:
        """Return the cvxpy constraint that ``matrix @ x + offset`` lies in these cones."""
        import cvxpy as cp

        flat = matrix[self.rows.ravel()] @ x + offset[self.rows.ravel()]
        if self.kind in ("zero", "nonneg"):
            return -flat == 0 if self.kind == "zero" else flat >= 0
        if self.kind == "psd":
            half = cp.reshape(_spread(flat.size) @ flat, (int(np.sqrt(2 * flat.size)),) * 2, order="C")
            return half + half.T >> 0
        s = cp.reshape(flat, self.rows.shape, order="C")
        if self.kind == "norm":
            return cp.SOC(s[0], s[1:])
        if self.kind == "square":
            return cp.SOC(s[0] + 1, cp.vstack([s[:1] - 1, 2 * s[1:]]))
        if self.kind == "exp":
            return cp.ExpCone(s[0], s[1], s[2])
        if len(self.exponents) == 1:  # cvxpy 1.6 refuses vectors of length 1.
            return cp.PowCone3D(flat[0], flat[1], flat[2], self.exponents[0])
        return cp.PowCone3D(s[0], s[1], s[2], np.array(self.exponents))

    def duals(self, constraint: Any) -> Matrix:
        """Return the multipliers of `rows`, from the solved result of `constraint`."""
        parts = [dual.value for dual in constraint.dual_variables]
        if self.kind == "psd":
            return (_spread(len(self.rows)).T @ (parts[0] + parts[0].T).ravel())[:, None]
        duals = np.vstack([np.reshape(part, (-1, self.rows.shape[1])) for part in parts])
        return np.vstack([duals[0] + duals[1], 2 * duals[2:]]) if self.kind == "square" else duals


def _spread(size: int) -> Any:
    """Return the map from a packed triangle, which has the root of 2 off its diagonal, to half of its matrix."""
    side = int(np.sqrt(2 * size))
    i, j = np.triu_indices(side)
    weights = np.where(i == j, 0.5, np.sqrt(0.5))
    return sparse.csr_array((weights, (i * side + j, np.arange(size))), shape=(side * side, size))


def _split_cones(dims: Any, matrix: Any, offset: Vector) -> tuple[list[Cones], Any]:
    """Return the cones of SCS's layout, and the map of the rows that puts each square in its own form.

    cvxpy states ``t >= |x| ** 2`` as a norm cone on ``1 + t`` and ``1 - t``. That 1 has the user's units, so
    the cone is taken apart here and put together again after scaling.
    """
    taken, linear = dims.zero + dims.nonneg, np.arange(dims.zero + dims.nonneg)
    # An infinite bound limits nothing.
    finite = linear[dims.zero :][offset[dims.zero : taken] < np.inf]
    cones = [Cones("zero", linear[None, : dims.zero]), Cones("nonneg", finite[None])]
    mixing = sparse.eye_array(len(offset), format="lil")
    alike: dict[tuple[str, int], list[Indices]] = {}
    for size in dims.soc:
        kind, rows = "norm", np.arange(taken, taken + size)
        for sign in (1, -1) if size > 2 else ():
            constant = offset[taken] + sign * offset[taken + 1]
            if constant > 0 and not (matrix[[taken]] + sign * matrix[[taken + 1]]).count_nonzero():
                mixing[taken, taken], mixing[taken, taken + 1] = constant, -sign * constant
                kind, rows = "square", np.delete(rows, 1)
                break
        alike.setdefault((kind, len(rows)), []).append(rows)
        taken += size
    cones += [Cones(kind, np.transpose(rows)) for (kind, _), rows in alike.items()]
    for side in dims.psd:
        size = side * (side + 1) // 2
        cones.append(Cones("psd", np.arange(taken, taken + size)[:, None]))
        taken += size
    triples = np.arange(taken, len(offset)).reshape(-1, 3).T
    cones += [Cones("exp", triples[:, : dims.exp]), Cones("power", triples[:, dims.exp :], dims.p3d)]
    return [each for each in cones if each.rows.size], mixing.tocsr()


class ConeForm:
    """Minimise ``cost @ x + x @ hessian @ x / 2``, with ``matrix @ x + offset`` in the `cones`.

    Attributes
    ----------
    positions
        For each of the position expressions, the columns that hold its value.
    integers
        Each variable of the user's that has integer entries, and its columns. The cones alone relax it.
    """

    def __init__(self, problem: Any, positions: Sequence[Any]) -> None:
        import cvxpy as cp

        self._problem, self._positions = problem, positions
        if unset := [
            p.name() for part in (problem, *positions) for p in part.parameters() if p.value is None
        ]:
            raise InputError(f"The parameter {unset[0]} has no value. Give it one.")
        if any(np.isnan(abs(c.value).sum()) for part in (problem, *positions) for c in part.constants()):
            raise InputError("A limit or a coefficient of the cvxpy problem is NaN. Give it a value.")
        whole = [v for v in problem.variables() if v.attributes["boolean"] or v.attributes["integer"]]
        twins = {id(v): cp.Variable(v.shape) for v in whole}
        held = [cp.Variable(x.shape) for x in positions]
        parts = [problem.objective, *problem.constraints]
        parts += [copy == x for copy, x in zip(held, positions, strict=True)]
        if twins:
            parts = [part.tree_copy(dict(twins)) for part in parts]
        # cvxpy has no cone form for a problem without variables or constraints.
        self._stated = cp.Problem(parts[0], [*parts[1:], cp.Variable() == 0])
        data, self._chain, self._inverse = self._stated.get_problem_data(cp.SCS, ignore_dpp=True)

        first = data[cp.settings.PARAM_PROB].var_id_to_col
        self.cost: Vector = data["c"]
        size = len(self.cost)
        self.hessian = sparse.csr_array(data.get("P", (size, size)))
        matrix = -sparse.csr_array(data["A"])
        self.cones, self._mixing = _split_cones(data["dims"], matrix, data["b"])
        limitless = np.zeros(len(data["b"]), bool)
        limitless[data["dims"].zero :][: data["dims"].nonneg] = True
        limitless &= data["b"] == np.inf
        if not (
            np.isfinite(offset := np.where(limitless, 0.0, data["b"])).all()
            and np.isfinite(matrix.data).all()
        ):
            raise InputError("A constraint has an infinite term that no point can meet. Make it finite.")
        self.matrix, self.offset = self._mixing @ matrix, self._mixing @ offset
        self.positions = [first[v.id] + np.arange(v.size) for v in held]
        self.integers = [(v, first[twins[id(v)].id] + np.arange(v.size)) for v in whole]

    def write(self, x: Vector, duals: Vector) -> None:
        """Give the user's variables the values in `x`, and their constraints the `duals` of the rows."""

        self.clear()
        info = {"status_val": 1, "pobj": 0.0, "solve_time": 0.0, "setup_time": 0.0, "iter": 0}
        solved = {"x": x.copy(), "y": self._unmixed(x, duals), "info": info}
        self._stated.unpack_results(solved, self._chain, self._inverse)
        for variable, columns in self.integers:
            variable.save_value(variable.project(x[columns].reshape(variable.shape, order="F")))
        for constraint in self._problem.constraints if self.integers else ():
            for dual in constraint.dual_variables:
                dual.save_value(None)

    def _unmixed(self, x: Vector, duals: Vector) -> Vector:
        """Return the duals of cvxpy's own rows, in which each square is a norm cone again."""
        unmixed, products = self._mixing.T @ duals, duals * (self.matrix @ x + self.offset)
        for rows in (each.rows for each in self.cones if each.kind == "square"):
            # The two rows that add up to a constant share a multiplier, which leaves the cone complementary.
            constant, other = self._mixing.diagonal()[rows[0]], self._mixing.diagonal(1)[rows[0]]
            shared = -products[rows].sum(axis=0) / constant
            unmixed[rows[0]] += shared
            unmixed[rows[0] + 1] -= shared * other / constant
        return unmixed

    def points(self) -> tuple[Vector, ...]:
        """Return the positions at the values last written, from the user's own expressions."""
        return tuple(np.array(x.value, dtype=float) for x in self._positions)

    def clear(self) -> None:
        """Leave the user's variables and duals without values."""
        duals = [dual for constraint in self._problem.constraints for dual in constraint.dual_variables]
        for variable in self._problem.variables() + duals:
            variable.save_value(None)

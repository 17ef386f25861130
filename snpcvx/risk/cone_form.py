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

from snpcvx._arrays import Indices, Vector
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
            return _symmetric(flat) >> 0
        s = cp.reshape(flat, self.rows.shape, order="C")
        if self.kind == "norm":
            return cp.SOC(s[0], s[1:])
        if self.kind == "square":
            return cp.SOC(s[0] + 1, cp.vstack([s[:1] - 1, 2 * s[1:]]))
        if self.kind == "exp":
            return cp.ExpCone(s[0], s[1], s[2])
        return cp.PowCone3D(s[0], s[1], s[2], np.array(self.exponents))


def _symmetric(packed: Any) -> Any:
    """Unpack a matrix from one triangle, whose entries off the diagonal are multiplied by the root of 2."""
    import cvxpy as cp

    side = int(np.sqrt(2 * packed.size))
    i, j = np.triu_indices(side)
    weights = np.where(i == j, 0.5, np.sqrt(0.5))
    spread = sparse.csr_array((weights, (i * side + j, np.arange(len(i)))), shape=(side * side, len(i)))
    half = cp.reshape(spread @ packed, (side, side), order="C")
    return half + half.T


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
        self.cones, mixing = _split_cones(data["dims"], matrix, data["b"])
        self.matrix, self.offset = mixing @ matrix, mixing @ np.where(data["b"] < np.inf, data["b"], 0.0)
        self.positions = [first[v.id] + np.arange(v.size) for v in held]
        self.integers = [(v, first[twins[id(v)].id] + np.arange(v.size)) for v in whole]

    def write(self, x: Vector, duals: Vector) -> None:
        """Give the user's variables the values in `x`, and their equalities and inequalities the `duals`."""
        import cvxpy as cp

        self.clear()
        info = {"status_val": 1, "pobj": 0.0, "solve_time": 0.0, "setup_time": 0.0, "iter": 0}
        self._stated.unpack_results({"x": x.copy(), "y": duals, "info": info}, self._chain, self._inverse)
        for variable, columns in self.integers:
            variable.save_value(variable.project(x[columns].reshape(variable.shape, order="F")))
        for constraint in self._problem.constraints:
            if self.integers or isinstance(constraint, cp.constraints.cones.Cone):
                for dual in constraint.dual_variables:
                    dual.save_value(None)

    def points(self) -> tuple[Vector, ...]:
        """Return the positions at the values last written, from the user's own expressions."""
        return tuple(np.array(x.value, dtype=float) for x in self._positions)

    def clear(self) -> None:
        """Leave the user's variables and duals without values."""
        duals = [dual for constraint in self._problem.constraints for dual in constraint.dual_variables]
        for variable in self._problem.variables() + duals:
            variable.save_value(None)

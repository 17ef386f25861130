"""A sign pattern's problem, stated in cvxpy: plainly, or rescaled about a point near its optimum."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from snpcvx._arrays import Matrix, Vector, gram_factor
from snpcvx._errors import InputError
from snpcvx.solvers.signed import SignedProblem

MAX_ENTRIES = 20_000_000
"""Clarabel needs some hundreds of bytes for each entry of the basis."""


@dataclass(frozen=True, eq=False, repr=False)
class ConvexProgram:
    """A stage's cvxpy problem, to inspect or to extend.

    Attributes
    ----------
    problem
        The ``cvxpy.Problem``. Its optimal value is the stage's objective times the number of samples: the
        relaxed objective for `relaxed_program`, and the nonlinear one for `exact_program`.
    theta
        An affine expression for the coefficients of ``problem.indices``, in the paper's scaling.
    constant
        The constant term: 1 in the relaxation. In the exact form it is a variable, and the paper's
        coefficients are ``theta / constant``.
    """

    problem: Any
    theta: Any
    constant: Any

    def __repr__(self) -> str:
        return f"ConvexProgram({self.theta.size} coefficients, {self.problem.constraints[0].size} samples)"


class Statement(NamedTuple):
    """A cvxpy problem whose first constraint gives the signs, and an expression for the free coefficients."""

    problem: Any
    free: Any


def unit_rows(signed: SignedProblem) -> Matrix:
    """Return the rows ``s_i h_i / |h_i|``. Far samples make rows of size 1e8, which stall a cone solver."""
    design = signed.design
    if design.n * design.size > MAX_ENTRIES:
        raise InputError(
            f"{design.n:,} samples by {design.size:,} coefficients are too many for cvxpy. "
            f"Use solver='newton', or at most {MAX_ENTRIES // design.size:,} samples."
        )
    return (design.matrix * (signed.signs / design.norms)).T


def _margins(signed: SignedProblem, free: Any) -> Any:
    rows = unit_rows(signed)
    return signed.pinned * rows[:, 0] + rows[:, signed.free] @ free


def plain(signed: SignedProblem) -> Statement:
    """State the problem as it is written, in the orthonormal basis (Q = I)."""
    import cvxpy as cp

    n, ridge = signed.design.n, signed.ridge[signed.free]
    c, margin = cp.Variable(len(ridge), name="coefficients"), cp.Variable(n, name="margin")
    has_signs = _margins(signed, c) >= margin
    # Scaling a row only shifts the objective; and at the exact form's optimum the squares sum to 1.
    shift = -2 * signed.weights @ np.log(signed.design.norms) - (not signed.pinned)
    loss = -2 * signed.weights @ cp.log(margin) + cp.sum_squares(cp.multiply(np.sqrt(ridge), c)) + shift
    # The factor n gives each cone a cost near 1, which is what Clarabel's tolerances expect.
    return Statement(cp.Problem(cp.Minimize(n * loss), [has_signs]), c)


def program(signed: SignedProblem, q: Vector) -> ConvexProgram:
    import cvxpy as cp

    problem, c = plain(signed)
    theta = cp.multiply(q**-0.5, c if signed.pinned else c[1:])
    return ConvexProgram(problem, theta, cp.Constant(1.0) if signed.pinned else c[0])


def shortest(signed: SignedProblem) -> Statement:
    """State the search for the shortest series with the signs, which has no logarithm to stall on.

    Where the signs are barely possible the squares outweigh the logarithms, so this is close to the optimum.
    """
    import cvxpy as cp

    ridge = signed.ridge[signed.free]
    c = cp.Variable(len(ridge), name="coefficients")
    # Without a pinned constant c = 0 borders on any signs, so the margins are what fixes the scale.
    has_signs = _margins(signed, c) >= float(not signed.pinned)
    return Statement(cp.Problem(cp.Minimize(cp.norm(cp.multiply(np.sqrt(ridge), c))), [has_signs]), c)


def rescaled(signed: SignedProblem, centre: Vector, margins: Vector) -> Statement:
    """State the problem in units of the `margins` expected of the unit rows, and of the curvature that they give.

    Near infeasibility the optimum is up to 1e7 while some margins are 1e-10, and no tolerance suits both. In
    these units every margin and every direction has a size near 1. The objective differs by a constant.
    """
    import cvxpy as cp

    rows, roots = unit_rows(signed) / margins[:, None], np.sqrt(signed.ridge[signed.free])
    free = rows[:, signed.free]
    axes = np.linalg.inv(gram_factor(np.vstack([free * np.sqrt(signed.weights)[:, None], np.diag(roots)])))
    u, margin = cp.Variable(len(axes), name="step"), cp.Variable(len(rows), name="margin")
    has_signs = rows @ centre + (free @ axes) @ u >= margin
    stretched = roots[:, None] * axes
    squares = cp.sum_squares(stretched @ u) + 2 * (roots * centre[signed.free]) @ stretched @ u
    loss = -2 * signed.weights @ cp.log(margin) + squares
    return Statement(cp.Problem(cp.Minimize(len(rows) * loss), [has_signs]), centre[signed.free] + axes @ u)

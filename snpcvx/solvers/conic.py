"""A sign pattern's problem, stated in cvxpy and solved by Clarabel."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from snpcvx._errors import InputError
from snpcvx._quiet import ignoring
from snpcvx.solvers.hessian import Hessian
from snpcvx.solvers.signed import Outcome, SignedProblem
from snpcvx.solvers.solution import Status

MAX_ENTRIES = 20_000_000
"""Clarabel needs some hundreds of bytes for each entry of the basis."""

Constraints = Callable[[Any], Sequence[Any]]


@dataclass(frozen=True, eq=False, repr=False)
class ConvexProgram:
    """A stage's cvxpy problem, to inspect or to extend.

    Attributes
    ----------
    problem
        The ``cvxpy.Problem``. Its value is the stage's objective times the number of samples.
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


def state(signed: SignedProblem, q: np.ndarray) -> ConvexProgram:
    """State a sign pattern's problem as a disciplined convex problem, in the orthonormal basis (Q = I)."""
    import cvxpy as cp

    design, n = signed.design, signed.design.n
    if n * design.size > MAX_ENTRIES:
        raise InputError(
            f"{n:,} samples by {design.size:,} coefficients are too many for cvxpy and Clarabel. "
            f"Use solver='newton', or at most {MAX_ENTRIES // design.size:,} samples."
        )
    # Far samples make rows of size 1e8, which stall the cone solver; scaling a row only shifts the objective.
    rows = (design.matrix * (signed.signs / design.norms)).T
    shift = -2 * signed.weights @ np.log(design.norms)

    c = cp.Variable(design.size - signed.pinned, name="coefficients")
    margin = cp.Variable(n, name="margin")
    has_signs = (rows[:, 0] + rows[:, 1:] @ c if signed.pinned else rows @ c) >= margin
    penalty = cp.sum_squares(cp.multiply(np.sqrt(signed.ridge[signed.free]), c))
    loss = -2 * signed.weights @ cp.log(margin) + penalty + shift
    # The factor n gives each cone a cost near 1, which is what Clarabel's tolerances expect.
    problem = cp.Problem(cp.Minimize(n * loss), [has_signs])
    theta = cp.multiply(q**-0.5, c if signed.pinned else c[1:])
    return ConvexProgram(problem, theta, cp.Constant(1.0) if signed.pinned else c[0])


def _is_optimal(signed: SignedProblem, c: np.ndarray) -> bool:
    """Test the Newton decrement, which measures the objective's distance from its minimum."""
    margins = signed.margins(c)
    descent = signed.pull(signed.weights / margins) - signed.ridge * c
    hessian = Hessian(signed)
    return hessian.refresh(signed.weights / margins / margins) and bool(
        descent @ hessian.solve(descent) < 1e-6
    )


def _without_point(signed: SignedProblem, iterations: int) -> Outcome:
    """Tell impossible signs from a failure. Clarabel cannot: in the exact form, c = 0 borders on any signs."""
    empty = np.any(signed.signs < 0) and signed.is_empty(signed.weights)
    return Outcome(None, Status.infeasible if empty else Status.failed, iterations)


def solve(signed: SignedProblem, q: np.ndarray, constraints: Constraints | None = None) -> Outcome:
    """Solve by Clarabel, with any further constraints on theta."""
    import cvxpy as cp

    program = state(signed, q)
    problem = program.problem
    if constraints is not None:
        added = constraints(program.theta)
        added = [added] if isinstance(added, cp.Constraint) else list(added)
        problem = cp.Problem(problem.objective, problem.constraints + added)
        if not problem.is_dcp():
            raise InputError("The added constraints are not convex by cvxpy's rules. Restate them.")
    with ignoring("Solution may be inaccurate", RuntimeWarning):
        try:
            problem.solve(solver=cp.CLARABEL)
        except cp.SolverError:
            return _without_point(signed, 0)
    iterations = int(problem.solver_stats.num_iters or 0)
    if problem.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
        possible = constraints is not None or np.any(signed.signs < 0)
        return Outcome(None, Status.infeasible if possible else Status.failed, iterations)
    if program.theta.value is None:
        return _without_point(signed, iterations)
    c = np.append(program.constant.value, program.theta.value * np.sqrt(q))
    if not signed.margins(c).min() > 0:
        return _without_point(signed, iterations)
    optimal = _is_optimal(signed, c) if constraints is None else problem.status == cp.OPTIMAL
    return Outcome(c, Status.optimal if optimal else Status.inaccurate, iterations)

"""A sign cell stated in cvxpy and solved by Clarabel."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from snpcvx._errors import InputError
from snpcvx.solvers.cell import Outcome, SignCell
from snpcvx.solvers.hessian import Hessian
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


def state(cell: SignCell, q: np.ndarray) -> ConvexProgram:
    """State a cell as a disciplined convex problem, in the orthonormal basis (Q = I)."""
    import cvxpy as cp

    design, n = cell.design, cell.design.n
    if n * design.size > MAX_ENTRIES:
        raise InputError(
            f"{n:,} samples by {design.size:,} coefficients are too many for cvxpy and Clarabel. "
            f"Use solver='newton', or at most {MAX_ENTRIES // design.size:,} samples."
        )
    # Far samples make rows of size 1e8, which stall the cone solver; scaling a row only shifts the objective.
    rows = (design.matrix * (cell.signs / design.norms)).T
    shift = -2 * cell.weights @ np.log(design.norms)

    c = cp.Variable(design.size - cell.pinned, name="coefficients")
    margin = cp.Variable(n, name="margin")
    in_cell = (rows[:, 0] + rows[:, 1:] @ c if cell.pinned else rows @ c) >= margin
    penalty = cp.sum_squares(cp.multiply(np.sqrt(cell.ridge[cell.free]), c))
    loss = -2 * cell.weights @ cp.log(margin) + penalty + shift
    # The factor n gives each cone a cost near 1, which is what Clarabel's tolerances expect.
    problem = cp.Problem(cp.Minimize(n * loss), [in_cell])
    theta = cp.multiply(q**-0.5, c if cell.pinned else c[1:])
    return ConvexProgram(problem, theta, cp.Constant(1.0) if cell.pinned else c[0])


def _is_optimal(cell: SignCell, c: np.ndarray) -> bool:
    """Test the Newton decrement, which measures the objective's distance from its minimum."""
    margins = cell.margins(c)
    descent = cell.pull(cell.weights / margins) - cell.ridge * c
    hessian = Hessian(cell)
    return hessian.refresh(cell.weights / margins / margins) and bool(descent @ hessian.solve(descent) < 1e-6)


def _without_point(cell: SignCell, iterations: int) -> Outcome:
    """Tell an empty cell from a failure. Clarabel cannot: in the exact form, c = 0 is on every cell's edge."""
    empty = np.any(cell.signs < 0) and cell.is_empty(cell.weights)
    return Outcome(None, Status.infeasible if empty else Status.failed, iterations)


def solve(cell: SignCell, q: np.ndarray, constraints: Constraints | None = None) -> Outcome:
    """Solve a cell by Clarabel, with any further constraints on theta."""
    import cvxpy as cp

    program = state(cell, q)
    problem = program.problem
    if constraints is not None:
        added = constraints(program.theta)
        added = [added] if isinstance(added, cp.Constraint) else list(added)
        problem = cp.Problem(problem.objective, problem.constraints + added)
        if not problem.is_dcp():
            raise InputError("The added constraints are not convex by cvxpy's rules. Restate them.")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Solution may be inaccurate")
        warnings.filterwarnings("ignore", category=RuntimeWarning)
        try:
            problem.solve(solver=cp.CLARABEL)
        except cp.SolverError:
            return _without_point(cell, 0)
    iterations = int(problem.solver_stats.num_iters or 0)
    if problem.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
        possible = constraints is not None or np.any(cell.signs < 0)
        return Outcome(None, Status.infeasible if possible else Status.failed, iterations)
    if program.theta.value is None:
        return _without_point(cell, iterations)
    c = np.append(program.constant.value, program.theta.value * np.sqrt(q))
    if not cell.margins(c).min() > 0:
        return _without_point(cell, iterations)
    optimal = _is_optimal(cell, c) if constraints is None else problem.status == cp.OPTIMAL
    return Outcome(c, Status.optimal if optimal else Status.inaccurate, iterations)
